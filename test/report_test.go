package test

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/internal/view"
	"github.com/snoopd/snoopd/pkg/wire"
)

// unpack returns the parts of a report by name.
func unpack(t *testing.T, file string) map[string]string {
	t.Helper()
	data, err := os.ReadFile(file)
	if err != nil {
		t.Fatal(err)
	}
	unzipped, err := gzip.NewReader(bytes.NewReader(data))
	if err != nil {
		t.Fatal(err)
	}
	parts := map[string]string{}
	for archive := tar.NewReader(unzipped); ; {
		header, err := archive.Next()
		if errors.Is(err, io.EOF) {
			return parts
		}
		content, readErr := io.ReadAll(archive)
		if err != nil || readErr != nil {
			t.Fatal(err, readErr)
		}
		parts[path.Base(header.Name)] = string(content)
	}
}

// A picture is what both state.json and replay --json hold.
type picture struct {
	MDB      []view.Membership
	Queriers []view.Querier
	Messages []struct{ Port, Error string }
}

// lines leaves out what snoopd's own frames add to a replay, the box's own groups, and those that
// hosts may have reported before snoopd started.
func (p picture) lines(bridge string) (lines []string) {
	for _, m := range p.MDB {
		if m.Port != "(local)" && m.Port != bridge && m.GroupName != "solicited node" {
			lines = append(lines, fmt.Sprint(m.Port, " ", m.Group, " ", m.Mode, m.Sources))
		}
	}
	for _, q := range p.Queriers {
		if q.Elected && !q.Self && q.Port != "(local)" {
			lines = append(lines, fmt.Sprint(q.Port, " querier ", q.Address, " ", q.MAC))
		}
	}
	slices.Sort(lines)
	return lines
}

// expectReplayAgrees replays a report, and returns the picture that it shares with the report's tables.
func expectReplayAgrees(d *daemon, file string) string {
	d.t.Helper()
	parts := unpack(d.t, file)
	var state picture
	d.namespace.Lab.Check(json.Unmarshal([]byte(parts["state.json"]), &state), "read state.json")
	d.namespace.Lab.Check(os.WriteFile(file+".pcapng", []byte(parts["control.pcapng"]), 0o600), "save the capture")
	bridge := state.MDB[0].Bridge
	for _, input := range []string{file, file + ".pcapng"} {
		replayed := decode[picture](d, "replay", input)
		if got, want := replayed.lines(bridge), state.lines(bridge); !slices.Equal(got, want) {
			d.t.Errorf("replay of %s gives\n%q, but the tables have\n%q", input, got, want)
		}
		sent := false
		for _, m := range replayed.Messages {
			if sent = sent || m.Port == "(local)"; m.Error != "" {
				d.t.Errorf("%s has an invalid message: %+v", input, m)
			}
		}
		if !sent {
			d.t.Errorf("%s has no frame that snoopd sent", input)
		}
	}
	return strings.Join(state.lines(bridge), "\n")
}

// expectNone searches every part for secrets, as text and as bytes.
func expectNone(t *testing.T, parts map[string]string, text *regexp.Regexp, raw [][]byte) {
	t.Helper()
	for name, content := range parts {
		if found := text.FindAllString(content, 5); found != nil {
			t.Errorf("%s still holds %q", name, found)
		}
		for _, secret := range raw {
			if strings.Contains(content, string(secret)) {
				t.Errorf("%s still holds the bytes %x", name, secret)
			}
		}
	}
}

func TestAReportHoldsTheBoxAndCanHideWhoIsWho(t *testing.T) {
	t.Parallel()
	labtest.BothFamilies(t, func(t *testing.T, family wire.Family) {
		n := networkOn(t, family, labtest.New(t).Switch().Bridge("attic"))
		tv, router, rival, box := n.host("kitchen"), n.host("uplink7"), n.host("garage"), n.Self()
		flow, known := n.fromSource(n.flow, 1), netip.MustParseAddr([...]string{"239.255.0.7", "ff18::8300:7"}[family])
		denied := labtest.Group(family, 77)
		d := n.start("# Ask Mallory", "[[bridge.port]]", `name = "gara*"`, fmt.Sprintf("deny = %q", denied))
		n.awaitPruning()
		// Two queriers that disagree give doctor addresses and ports to speak of.
		router.Querier(wire.Message{Family: family})
		rival.Querier(wire.Message{Family: family, Robustness: 5})
		tv.JoinInclude(flow.Group, flow.Source)
		tv.Join(known)
		n.await(flow, tv, router, rival)
		n.await(lab.Flow{Group: known}, tv, router, rival)

		dir := t.TempDir()
		plain, hidden, leases := filepath.Join(dir, "plain"), filepath.Join(dir, "hidden"), filepath.Join(dir, "leases")
		n.must(os.WriteFile(leases, fmt.Appendf(nil, "0 %s %s bedroom-tv *\n", tv.MAC, tv.IPv4), 0o600))
		said := d.run("report", plain, "--names", leases)
		d.run("report", hidden, "--names", leases, "--anonymize")

		parts := unpack(t, plain)
		for name, word := range map[string]string{
			"README.txt": "control.pcapng", "system.txt": "Kernel:  Linux ", "configuration.txt": "Mallory", "topology.txt": "port kitchen",
			"kernel.txt": flow.Group.String(), "tables.txt": "bedroom-tv", "findings.txt": "garage", "state.json": `"status":[{`, "control.pcapng": "kitchen",
		} {
			if !strings.Contains(parts[name], word) || name != "README.txt" && !strings.Contains(said, name) {
				t.Errorf("%s lacks %q, or is not announced:\n%s\n%s", name, word, parts[name], said)
			}
		}
		before, after := expectReplayAgrees(d, plain), expectReplayAgrees(d, hidden)
		if !hasLine(before, "kitchen", flow.Group.String(), flow.Source.String()) || !hasLine(before, "uplink7 querier") {
			t.Errorf("the report shows\n%s", before)
		}
		// The ports are numbered as they were made, and the first is the source's.
		if !hasLine(after, "port2 "+known.String()) || !hasLine(after, "port3 querier") || strings.Count(before, "\n") != strings.Count(after, "\n") {
			t.Errorf("the picture\n%s\nbecame\n%s", before, after)
		}

		words := []string{"attic", "kitchen", "uplink7", "gara", "Mallory", "bedroom-tv", d.runDir, d.configFile}
		var patterns []string
		var raw [][]byte
		addresses := []netip.Addr{flow.Group, flow.Source, denied}
		for _, h := range []*lab.Host{n.source, tv, router, rival, box} {
			linkLocal := h.ControlAddress(wire.IPv6)
			solicited := netip.MustParseAddr("ff02::1:ff00:0").As16()
			copy(solicited[13:], linkLocal.AsSlice()[13:])
			addresses = append(addresses, h.IPv4, h.IPv6, linkLocal, netip.AddrFrom16(solicited))
			words, raw = append(words, h.MAC.String()), append(raw, h.MAC[:])
		}
		for _, address := range addresses {
			patterns, raw = append(patterns, `\b`+regexp.QuoteMeta(address.String())+`\b`), append(raw, address.AsSlice())
		}
		for _, word := range words {
			patterns = append(patterns, regexp.QuoteMeta(word))
		}
		secrets, hiddenParts := regexp.MustCompile(strings.Join(patterns, "|")), unpack(t, hidden)
		if len(hiddenParts) != len(parts) {
			t.Errorf("%d parts of %d are left", len(hiddenParts), len(parts))
		}
		expectNone(t, hiddenParts, secrets, raw)
		if r := d.try("replay", plain, "--bridge", "cellar", "--summary"); !strings.Contains(r.stderr, "no frame is from") || strings.Contains(r.stdout, "kitchen") {
			t.Errorf("replay of another bridge: %+v", r)
		}
	})
}

func TestAReportNeedsNoDaemonIsPrivateAndOverwritesNothing(t *testing.T) {
	t.Parallel()
	bridge := labtest.New(t).Switch()
	bridge.Host("lan1")
	d, dir := newDaemon(t, bridge.Namespace, "[[bridge]]\nname = \"br0\"\n"), t.TempDir()
	cmd := d.command("report", "--config", d.configFile)
	cmd.Dir = dir
	r := execute(t, bridge.Namespace, cmd)
	files, _ := filepath.Glob(filepath.Join(dir, "snoopd-report-*.tar.gz"))
	if r.status != 0 || len(files) != 1 || !strings.Contains(r.stdout, filepath.Base(files[0])) || !strings.Contains(r.stdout, "not running") {
		t.Fatalf("got %+v and %q", r, files)
	}
	if info, err := os.Stat(files[0]); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("the file is open to others: %v, %v", info, err)
	}
	d.try("report", files[0]).expectOneLine(t, "exists already")
	d.try("report", filepath.Join(dir, "no", "folder")).expectOneLine(t, "no such file")
	d.try("replay", files[0]).expectOneLine(t, "without a capture")
	parts := unpack(t, files[0])
	for name, word := range map[string]string{"README.txt": "not running", "configuration.txt": "br0", "topology.txt": "port lan1", "findings.txt": "br0"} {
		if !strings.Contains(parts[name], word) {
			t.Errorf("%s lacks %q:\n%s", name, word, parts[name])
		}
	}
	list := exec.Command(labtest.Program(t, "tar"), "tz")
	list.Stdin = strings.NewReader(d.run("report", "-"))
	if out, err := list.CombinedOutput(); err != nil || !hasLine(string(out), "snoopd-report/topology.txt") {
		t.Errorf("tar: %v: %s", err, out)
	}
}
