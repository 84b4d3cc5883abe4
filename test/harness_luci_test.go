package test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/internal/names"
	"github.com/snoopd/snoopd/internal/view"
)

const (
	luciApp    = "../deploy/openwrt/luci-app-snoopd"
	luciPlugin = luciApp + "/root/usr/libexec/rpcd/snoopd"
	// ubusLimit is the size of the largest ubus message.
	ubusLimit = 1 << 20
)

// A luciRouter stands in for rpcd, uci and uhttpd, around the real plugin under BusyBox and a real daemon.
type luciRouter struct {
	*network
	daemon      *daemon
	acl         luciACL
	busybox     string
	environment []string
	hostsFile   string

	mu       sync.Mutex
	sections []uciSection
	calls    map[string]int
	// chip is put in the status that the pages get, since only the emulated kernels have one.
	chip atomic.Pointer[view.Chip]
}

// A uciSection is as rpcd gives it: ".name", ".type", and options that are strings or lists.
type uciSection map[string]any

type luciACL struct {
	Description string
	Read, Write struct {
		Ubus map[string][]string
		UCI  []string
	}
}

// readLuCIACL fails on any scope but ubus and uci.
func readLuCIACL(t *testing.T) luciACL {
	t.Helper()
	var groups map[string]luciACL
	decoder := json.NewDecoder(bytes.NewReader(readLuCIFile(t, "root/usr/share/rpcd/acl.d/luci-app-snoopd.json")))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&groups); err != nil || len(groups) != 1 {
		t.Fatalf("the ACL has the groups %v: %v", groups, err)
	}
	return groups["luci-app-snoopd"]
}

func readLuCIFile(t *testing.T, name string) []byte {
	t.Helper()
	data, err := os.ReadFile(filepath.Join(luciApp, name))
	if err != nil {
		t.Fatal(err)
	}
	return data
}

// newLuCIRouter does not start the daemon.
func newLuCIRouter(n *network) *luciRouter {
	labtest.Program(n.t, "jq")
	dir := shortTempDir(n.t)
	r := &luciRouter{
		network: n, daemon: newDaemon(n.t, n.Namespace, ""), acl: readLuCIACL(n.t), busybox: labtest.Program(n.t, "busybox"),
		hostsFile: filepath.Join(dir, "hosts"), calls: map[string]int{},
	}
	r.daemon.configFile = filepath.Join(filepath.Dir(r.daemon.configFile), "snoopd")
	for name, program := range map[string]string{
		"snoopd": binary(n.t), "awk": r.busybox, "head": r.busybox, "jsonfilter": repoPath(n.t, "test/testdata/luci/jsonfilter"),
	} {
		n.must(os.Symlink(program, filepath.Join(dir, name)))
	}
	r.environment = []string{
		"PATH=" + dir + ":" + os.Getenv("PATH"), "UCI_CONFIG_DIR=" + filepath.Dir(r.daemon.configFile),
		"SNOOPD_RUN_DIR=" + r.daemon.runDir, names.Variable + "=" + r.hostsFile,
	}
	r.commit(uciSection{".name": "lan", ".type": "bridge", "name": n.Name})
	return r
}

// commit replaces the configuration file.
func (r *luciRouter) commit(sections ...uciSection) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.sections = sections
	if err := os.WriteFile(r.daemon.configFile, []byte(uciText(sections)), 0o600); err != nil {
		r.t.Error(err)
	}
}

func (r *luciRouter) committed() []uciSection {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.sections
}

func (r *luciRouter) callsOf(method string) int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.calls[method]
}

func uciText(sections []uciSection) string {
	var text strings.Builder
	for _, section := range sections {
		fmt.Fprintf(&text, "config %s %s\n", section[".type"], section[".name"])
		for _, key := range slices.Sorted(maps.Keys(section)) {
			if items, isList := section[key].([]any); isList {
				for _, item := range items {
					fmt.Fprintf(&text, "\tlist %s %q\n", key, item)
				}
			} else if key[0] != '.' {
				fmt.Fprintf(&text, "\toption %s %q\n", key, section[key])
			}
		}
	}
	return text.String()
}

// call runs the plugin as rpcd does: the arguments come through a pipe, with no line end, and only standard output counts.
func (r *luciRouter) call(method string, arguments io.Reader) (answer []byte, err error) {
	cmd := exec.Command(r.busybox, "sh", luciPlugin, "call", method)
	cmd.Env, cmd.Stdin = r.environment, arguments
	err = r.Do(func() error {
		answer, err = cmd.Output()
		return err
	})
	switch {
	case err != nil:
		return nil, err
	case !json.Valid(answer) || answer[0] != '{':
		return nil, fmt.Errorf("the answer is no JSON object: %s", answer)
	case 3*len(answer) > ubusLimit: // ubus takes 16 bytes for the 7 of "::1",
		return nil, fmt.Errorf("an answer of %d bytes may not fit in a ubus message", len(answer))
	}
	return answer, nil
}

// serve returns the address of the pages, in the network's namespace.
func (r *luciRouter) serve() string {
	mux := http.NewServeMux()
	mux.Handle("GET /luci-static/", http.FileServer(http.Dir(luciApp+"/htdocs")))
	mux.Handle("GET /luci/", http.FileServer(http.Dir("testdata")))
	for path, entry := range readLuCIMenu(r.t) {
		mux.HandleFunc("GET /"+path, func(w http.ResponseWriter, _ *http.Request) {
			fmt.Fprintf(w, `<!DOCTYPE html><meta charset="utf-8"><body data-view=%q><script type="module" src="/luci/runtime.js"></script>`, entry.Action.Path)
		})
	}
	mux.HandleFunc("POST /ubus/{object}/{method}", r.serveUbus)
	for _, config := range r.acl.Read.UCI {
		mux.HandleFunc("GET /uci/"+config, func(w http.ResponseWriter, _ *http.Request) { _ = json.NewEncoder(w).Encode(r.committed()) })
	}
	for _, config := range r.acl.Write.UCI {
		mux.HandleFunc("PUT /uci/"+config, func(_ http.ResponseWriter, request *http.Request) {
			var sections []uciSection
			if err := json.NewDecoder(request.Body).Decode(&sections); err != nil {
				r.t.Error(err)
			}
			r.commit(sections...)
		})
	}
	server := &httptest.Server{Config: &http.Server{Handler: mux, ReadHeaderTimeout: browserPatience}}
	r.must(r.Do(func() (err error) {
		server.Listener, err = net.Listen("tcp", "127.0.0.1:0")
		return err
	}))
	server.Start()
	r.t.Cleanup(server.Close)
	return server.URL + "/admin/services/snoopd/"
}

func (r *luciRouter) serveUbus(w http.ResponseWriter, request *http.Request) {
	method := request.PathValue("method")
	if !slices.Contains(r.acl.Read.Ubus[request.PathValue("object")], method) {
		http.Error(w, "Access denied", http.StatusForbidden)
		return
	}
	r.mu.Lock()
	r.calls[method]++
	r.mu.Unlock()
	answer, err := r.call(method, request.Body)
	if err != nil {
		http.Error(w, err.Error(), http.StatusInternalServerError)
		return
	}
	chip, _ := json.Marshal(map[string]*view.Chip{"chip": r.chip.Load()})
	_, _ = w.Write(bytes.Replace(answer, []byte(`"chip":null`), chip[1:len(chip)-1], 1))
}

type luciMenuEntry struct {
	Action  struct{ Type, Path string }
	Depends struct{ ACL []string }
}

func readLuCIMenu(t *testing.T) (menu map[string]luciMenuEntry) {
	t.Helper()
	if err := json.Unmarshal(readLuCIFile(t, "root/usr/share/luci/menu.d/luci-app-snoopd.json"), &menu); err != nil {
		t.Fatal(err)
	}
	return menu
}

// manyStaticGroups returns the bridge with groups from the 1000th on, each for the port "source".
func (r *luciRouter) manyStaticGroups(count uint16, sources ...any) []uciSection {
	sections := slices.Clone(r.committed()[:1])
	for i := range count {
		sections = append(sections, uciSection{
			".name": fmt.Sprint("s", i), ".type": "static", "group": r.flowTo(1000 + i).Group.String(), "ports": "source", "sources": sources,
		})
	}
	return sections
}
