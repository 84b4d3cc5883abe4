package test

import (
	"encoding/json"
	"flag"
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
	"time"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

// releaseDir holds what the last release offered and read. Its README says how the files were made.
const releaseDir = "testdata/b5eebff"

var recordRelease = flag.Bool("record-release", false, "write "+releaseDir+" from $SNOOPD_BINARY, which must be that release")

func releasedFile(t *testing.T, name string) string {
	t.Helper()
	return repoText(t, filepath.Join("test", releaseDir, name))
}

// facts are lines of text, each of which is something that users may rely on.
type facts map[string]bool

func (f facts) add(format string, args ...any) { f[fmt.Sprintf(format, args...)] = true }

// expectReleased gathers facts until they include all that the release had. There may be more.
func expectReleased(t *testing.T, name string, gather func(facts)) {
	t.Helper()
	found := facts{}
	if *recordRelease {
		labtest.Consistently(t, 5*time.Second, func() error { gather(found); return nil })
		text := strings.Join(slices.Sorted(maps.Keys(found)), "\n") + "\n"
		if err := os.WriteFile(filepath.Join(releaseDir, name), []byte(text), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	released := strings.Split(strings.TrimSpace(releasedFile(t, name)), "\n")
	labtest.Eventually(t, labtest.Patience, func() error {
		gather(found)
		if released = slices.DeleteFunc(released, func(fact string) bool { return found[fact] }); len(released) > 0 {
			return fmt.Errorf("the release had these, and this snoopd does not:\n%s", strings.Join(released, "\n"))
		}
		return nil
	})
}

// walkJSON calls each for every scalar in some JSON values, with a path such as "[].ipv4.status".
func walkJSON(t *testing.T, text string, each func(path string, value any)) {
	var walk func(string, any)
	walk = func(path string, value any) {
		switch value := value.(type) {
		case map[string]any:
			for key, field := range value {
				walk(path+"."+key, field)
			}
		case []any:
			for _, item := range value {
				walk(path+"[]", item)
			}
		default:
			each(path, value)
		}
	}
	for decoder := json.NewDecoder(strings.NewReader(text)); decoder.More(); {
		var value any
		if err := decoder.Decode(&value); err != nil {
			t.Fatalf("%v in %s", err, text)
		}
		walk("", value)
	}
}

var (
	helpCommand = regexp.MustCompile(`(?m)^  ([a-z]+)  `)
	helpFlag    = regexp.MustCompile(`(?m)^ +(?:(-\w), )?(--[a-z-]+)( [A-Z]+)?  `)
)

func TestTheReleasedCommandsAndFlagsAreStillThere(t *testing.T) {
	t.Parallel()
	var gather func(f facts, path ...string)
	gather = func(f facts, path ...string) {
		help, err := exec.Command(binary(t), append(path, "--help")...).Output()
		if err != nil {
			t.Fatalf("%v --help: %v", path, err)
		}
		line := strings.Join(append([]string{"snoopd"}, path...), " ")
		for _, match := range helpFlag.FindAllStringSubmatch(string(help), -1) {
			f.add("%s %s%s", line, match[2], match[3])
			if match[1] != "" {
				f.add("%s %s%s", line, match[1], match[3])
			}
		}
		for _, match := range helpCommand.FindAllStringSubmatch(string(help), -1) {
			gather(f, append(slices.Clip(path), match[1])...)
		}
	}
	expectReleased(t, "commands.txt", func(f facts) {
		gather(f)
		// Help does not list these. Completion scripts that were saved to a file call __complete.
		for _, line := range []string{"--version", "help show mdb", "__complete -- show rou", "__complete -- run --config=", "__complete -- run --log-level d"} {
			output, err := exec.Command(binary(t), strings.Fields(line)...).Output()
			if err == nil && strings.HasPrefix(line, "__complete") {
				f.add("snoopd %s offers %q", line, regexp.MustCompile(`\t.*`).ReplaceAll(output, nil))
			} else if err == nil {
				f.add("snoopd %s", line)
			}
		}
	})
}

// busySite returns a daemon that has something of every kind to tell, and its monitor.
func busySite(t *testing.T) (s site, d *daemon, monitor *lab.Process) {
	s = newSite(t)
	tv, next, router := s.host("lan1"), s.host("lan2"), s.host("wan")
	group, denied := s.flow.Group, s.flowTo(2).Group
	d = s.startWithFlags("--metrics "+metricsAddress+" --metrics-traffic", briskAnswers, tomlStatic(s.flowTo(3).Group, "lan2"),
		tomlPort("lan1", tomlList("deny", denied), `allow = ["224.0.0.0/4", "ff00::/8"]`, "fast_leave = true"))
	monitor = d.monitor("--json")
	s.await(s.source, unjoined)

	querier := router.Querier(wire.Message{Family: wire.IPv4, Source: s.lowestAddress(), Version: wire.IGMPv3})
	router.Advertiser(wire.Message{Family: wire.IPv4})
	tv.Join(group)
	s.joinChannel(tv)
	tv.Send(olderReport(denied))
	tv.Send(joinOfAll(s.flowTo(4)))
	tv.Send(recordReport(wire.ChangeToInclude, s.flowTo(4).Group))
	tv.Send(wire.Message{Type: wire.Report, Version: wire.IGMPv1, Group: s.flowTo(6).Group}) // for doctor to find
	sloppy := olderReport(s.flowTo(5).Group)
	sloppy.SourceMAC, sloppy.NoRouterAlert = wire.MAC{2, 0, 0, 0, 0, 5}, true
	tv.Send(sloppy)
	s.barrier(tv)
	next.Send(sloppy) // a roam
	next.Querier(wire.Message{Family: wire.IPv6, Version: wire.MLDv1}).Stop()
	querier.Repeat()
	s.Set(lab.HashMax, 512) // for snoopd to repair
	return s, d, monitor
}

func TestTheReleasedJSONKeysAreStillThere(t *testing.T) {
	s, d, monitor := busySite(t)
	s.source.Stream(s.flow, 50)
	lines := []string{
		"show mdb", "show hosts", "show routers", "show queriers", "show ports", "show counters", "doctor",
		"explain " + s.flow.Group.String(), "top --count 1 --interval 200ms", "replay " + releaseDir + "/cut.pcapng",
	}
	expectReleased(t, "json.txt", func(f facts) {
		events := monitor.Output()
		outputs := map[string]string{"monitor": events[strings.Index(events, "\n") : strings.LastIndex(events, "\n")+1]}
		for _, line := range lines {
			name := regexp.MustCompile(`^(show )?\w+`).FindString(line)
			outputs[name] = d.try(append(strings.Fields(line), "--json")...).stdout
		}
		for name, output := range outputs {
			walkJSON(t, output, func(path string, value any) {
				if value != nil {
					f.add("%s: %s %s", name, path, strings.Replace(fmt.Sprintf("%T", value), "float64", "number", 1))
				}
			})
		}
	})
}

func TestTheReleasedMetricsAreStillThere(t *testing.T) {
	s, _, _ := busySite(t)
	labelValue := regexp.MustCompile(`="(\\.|[^"])*"`)
	expectReleased(t, "metrics.txt", func(f facts) {
		for i := range 2100 { // more flows than a metric has series
			_ = s.source.TryInject(s.source.DataFrame(lab.Flow{Group: netip.AddrFrom4([4]byte{239, 200, byte(i >> 8), byte(i)})}, 0, 0))
		}
		page, err := s.fetch("/metrics")
		s.Lab.Check(err, "fetch the metrics")
		for line := range strings.Lines(page) {
			if series, _, ok := strings.Cut(labelValue.ReplaceAllString(line, ""), "} "); ok {
				f.add("%s}", series)
			} else if strings.HasPrefix(line, "# TYPE") {
				f.add("%s", strings.TrimSpace(line))
			}
		}
	})
}

func TestTheReleasedConfigurationFilesStillMeanTheSame(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"full.toml", "full.uci", "reference.toml", "openwrt.uci"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			bridge := labtest.New(t).Namespace().Bridge("br-lan")
			ports := []string{"br-lan", "lan2", "lan4", "phy0", "wan"}
			for _, port := range ports[1:] {
				bridge.Host(port)
			}
			d := newDaemon(t, bridge.Namespace, releasedFile(t, name))
			d.run("check", d.configFile)
			d.start()
			expectReleased(t, name+".txt", func(f facts) {
				for _, port := range ports {
					walkJSON(t, d.run("show", "ports", "--json", "--port", port), func(path string, value any) {
						key := strings.TrimPrefix(path, "[].")
						switch ofBridge := strings.HasPrefix(key, "settings"); {
						case key == "state", strings.HasPrefix(key, "ipv"): // no configuration
						case ofBridge:
							f.add("%s = %v", key, value)
						default:
							f.add("%s: %s = %v", port, key, value)
						}
					})
				}
			})
		})
	}
}
