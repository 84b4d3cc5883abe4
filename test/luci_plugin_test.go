package test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/snoopd/snoopd/pkg/wire"
)

func TestLuCIsACLGrantsWhatThePagesCallAndNoMore(t *testing.T) {
	t.Parallel()
	listing, err := exec.Command(luciPlugin, "list").Output()
	var signatures map[string]map[string]string
	if err != nil || json.Unmarshal(listing, &signatures) != nil {
		t.Fatalf("the plugin lists %s: %v", listing, err)
	}
	offered := map[string]string{}
	for method, arguments := range signatures {
		offered["snoopd "+method] = strings.Join(slices.Sorted(maps.Keys(arguments)), ",")
	}

	declaration := regexp.MustCompile(`rpc\.declare\(\{ object: "(\S+)", method: "(\S+)",(?: params: \["(\w+)"\],)?`)
	called, menu := map[string]string{}, readLuCIMenu(t)
	for _, entry := range menu {
		if entry.Action.Type != "view" {
			continue
		}
		source := string(readLuCIFile(t, "htdocs/luci-static/resources/view/"+entry.Action.Path+".js"))
		matches := declaration.FindAllStringSubmatch(source, -1)
		if len(matches) != strings.Count(source, "rpc.") {
			t.Errorf("%s has a call that this test cannot read", entry.Action.Path)
		}
		for _, match := range matches {
			called[match[1]+" "+match[2]] = match[3]
		}
	}
	if diff := cmp.Diff(offered, called); diff != "" {
		t.Errorf("the pages do not call what the plugin offers:\n%s", diff)
	}

	acl := readLuCIACL(t)
	want := luciACL{Description: acl.Description}
	want.Read.Ubus = map[string][]string{"snoopd": slices.Sorted(maps.Keys(signatures))}
	want.Read.UCI, want.Write.UCI = []string{"snoopd"}, []string{"snoopd"}
	if diff := cmp.Diff(want, acl); diff != "" {
		t.Errorf("the ACL:\n%s", diff)
	}
	if got := menu["admin/services/snoopd"].Depends.ACL; !slices.Equal(got, []string{"luci-app-snoopd"}) {
		t.Errorf("the menu depends on the ACLs %v", got)
	}
}

type ubusAnswer struct {
	Rows    []row
	Total   int
	Error   string
	Stopped bool
}

func (r *luciRouter) ask(method string, arguments row) (answer ubusAnswer) {
	r.t.Helper()
	request := row{"ubus_rpc_session": strings.Repeat("0", 32)}
	maps.Copy(request, arguments)
	encoded, err := json.Marshal(request)
	r.must(err)
	encoded, err = r.call(method, bytes.NewReader(encoded))
	r.must(err, json.Unmarshal(encoded, &answer))
	return answer
}

func TestTheUbusObjectAnswersFromTheDaemon(t *testing.T) {
	t.Parallel()
	const name = `<TV>&"$(id)'`
	r := newLuCIRouter(newNetwork(t, wire.IPv4))
	tv := r.host("lan1")
	r.must(os.WriteFile(r.hostsFile, fmt.Appendf(nil, "%v %s\n", tv.IPv4, name), 0o600))
	for _, method := range []string{"status", "groups", "listeners"} {
		if got := r.ask(method, nil); !got.Stopped || !strings.HasPrefix(got.Error, "snoopd is not running") {
			t.Errorf("without a daemon, %s gives %+v", method, got)
		}
	}
	if got := r.ask("findings", nil); got.Error != "" || got.Total == 0 {
		t.Errorf("without a daemon, the findings are %+v", got)
	}

	r.daemon.start()
	tv.Send(olderReport(r.flow.Group))
	r.barrier(tv)
	if got := r.ask("status", nil); got.Error != "" || got.Total != 1 || got.Rows[0]["bridge"] != r.Name || got.Rows[0]["groups"] == 0.0 {
		t.Errorf("the status is %+v", got)
	}
	for _, search := range []string{name, "<tv>", `&"`, tv.IPv4.String()} {
		got := r.ask("listeners", row{"search": search})
		if !slices.ContainsFunc(got.Rows, func(l row) bool { return l.holds(row{"host_name": name, "group": r.flow.Group.String()}) }) {
			t.Errorf("a search for %s gives %+v", search, got)
		}
	}
	r.eventually(func() error {
		if got := r.ask("groups", row{"search": "solicited"}); got.Total == 0 {
			return fmt.Errorf("a search for solicited-node groups gives %+v", got)
		}
		return nil
	})
	if got := fmt.Sprint(r.ask("groups", nil)); !strings.Contains(got, r.flow.Group.String()) || strings.Contains(got, "solicited") {
		t.Errorf("the groups are %s", got)
	}

	trace := filepath.Join(t.TempDir(), "trace")
	for _, search := range []string{
		"$(touch " + trace + ")", "`touch " + trace + "`", `"; touch ` + trace + `; "`, `'; touch ` + trace + `; '`, "x\ntouch " + trace,
		`"); system("touch ` + trace + ``, "--help", ".*", "*", `\`, "%s", "group_name", "exclude", strings.Repeat("long", 50_000),
	} {
		if got := r.ask("groups", row{"search": search}); got.Total != 0 || got.Error != "" {
			t.Errorf("a search for %.80q gives %+v", search, got)
		}
		if got := r.ask("check", row{"config": search}); !strings.HasPrefix(got.Error, "/proc/self/fd/0:") {
			t.Errorf("a check of %.80q gives %+v", search, got)
		}
	}
	if _, err := os.Stat(trace); err == nil {
		t.Error("an argument ran as a command")
	}
	if answer, err := r.call("reload", nil); err == nil {
		t.Errorf("an unknown method gives %s", answer)
	}
}

func TestTheUbusObjectChecksSettingsAsSnoopdDoes(t *testing.T) {
	t.Parallel()
	r := newLuCIRouter(newNetwork(t, wire.IPv4))
	for text, want := range map[string]string{
		"config bridge\noption name br0":                      "",
		"config bridge\noption name br0\noption mode 'ä\\\"'": `/proc/self/fd/0:3: mode: "ä\\\"" must be one of snoop, observe`,
	} {
		if got := r.ask("check", row{"config": text}).Error; got != want {
			t.Errorf("a check of %q gives %q, not %q", text, got, want)
		}
	}
	if got := r.ask("check", nil); got.Error == "" {
		t.Error("a check of nothing passes")
	}
	if got := r.ask("check_file", nil); got.Error != "" {
		t.Errorf("a good file gives %+v", got)
	}
	r.commit(uciSection{".name": "lan", ".type": "bridge"})
	if got := r.ask("check_file", nil); !strings.Contains(got.Error, "snoopd:1: name: missing") {
		t.Errorf("a bad file gives %+v", got)
	}
}

func TestTheUbusObjectCutsLargeTablesToFitAMessage(t *testing.T) {
	t.Parallel()
	const groups = 600
	var sources []any
	for a := netip.MustParseAddr("198.51.100.100"); len(sources) < 30; a = a.Next() {
		sources = append(sources, a.String())
	}
	for name, test := range map[string]struct {
		sources     []any
		least, most int
	}{"short rows": {nil, 500, 500}, "long rows": {sources, 300, 499}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := newLuCIRouter(newNetwork(t, wire.IPv4))
			r.commit(r.manyStaticGroups(groups, test.sources...)...)
			r.daemon.start()
			r.eventually(func() error {
				if got := r.ask("groups", nil); got.Total < groups || len(got.Rows) < test.least || len(got.Rows) > test.most {
					return fmt.Errorf("the answer has %d of %d rows: %s", len(got.Rows), got.Total, got.Error)
				}
				return nil
			})
			last := r.flowTo(1000 + groups - 1).Group.String()
			if got := r.ask("groups", row{"search": last}); got.Total != 1 || got.Rows[0]["group"] != last {
				t.Errorf("a search for the last group gives %+v", got)
			}
		})
	}
}
