package test

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"io/fs"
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

var updateDocs = flag.Bool("update-docs", false, "write what the commands print into the docs' console blocks")

var (
	consoleBlock = regexp.MustCompile("(?s)```console\n(.*?)```")
	// Expiry times, the time of day, top's rates with their bars, and those of status.
	varying = regexp.MustCompile(`\b\d+m(\d+s)?\b|\d\d:\d\d:\d\d(\.\d+)?|/s: \S+|[\d.kM]+ +[\d.kM]+ +#+|[\d.]+ [kM]?bit/s|sample of [\d.]+s`)
	padding = regexp.MustCompile(` +`)
)

func steady(output string) string {
	return padding.ReplaceAllString(varying.ReplaceAllString(output, "*"), " ")
}

// pages returns the paths of the docs, from the repository's root.
func pages(t *testing.T) []string {
	t.Helper()
	docs, err := fs.Glob(os.DirFS(repoPath(t, ".")), "docs/*.md")
	if err != nil || len(docs) == 0 {
		t.Fatalf("found no docs: %v", err)
	}
	return append(docs, "README.md", "CONTRIBUTING.md")
}

// A showroom is the network that all samples in the docs describe.
type showroom struct {
	*daemon
	// dir holds the files that the samples name.
	dir     string
	watcher *lab.Process
}

func newShowroom(t *testing.T) showroom {
	bridge := labtest.New(t).Switch()
	bridge.Bridge("br1") // for doctor to find fault with
	router, tv, radio, guest := bridge.Host("wan"), bridge.Host("lan1"), bridge.Host("lan2"), bridge.Host("lan3")
	box := bridge.Self()
	for _, h := range []*lab.Host{router, tv, radio, guest, box} {
		h.DisableIPv6(h.Interface) // to keep the tables short
	}
	video, audio := lab.Flow{Group: netip.MustParseAddr("239.1.1.1")}, lab.Flow{Group: netip.MustParseAddr("232.1.1.1")}
	router.Querier(wire.Message{Family: wire.IPv4, MaxResponse: 10 * time.Second})

	n := &network{Bridge: bridge, t: t, family: wire.IPv4, source: router}
	n.watch(tv)
	s := showroom{daemon: n.start("[[bridge.port]]", `name = "lan3"`, `deny = "239.1.1.0/24"`), dir: t.TempDir()}
	n.awaitPruning()

	s.watcher = s.monitor()
	tv.Join(video.Group)
	s.awaitLine(s.watcher, "lan1", "join")
	radio.JoinInclude(audio.Group, router.IPv4)
	s.awaitLine(s.watcher, "lan2", "join")
	guest.Send(olderReport(video.Group))
	s.awaitLine(s.watcher, "lan3", "refuse")
	s.watcher.Kill()
	router.Stream(video, 200)

	bridge.Lab.Check(errors.Join(
		os.WriteFile(filepath.Join(s.dir, "snoopd.toml"), []byte(n.config(`reprots = "proxy"`)), 0o600),
		os.WriteFile(filepath.Join(s.dir, "lan.pcap"), captureOf(
			router.ControlFrame(wire.Message{Type: wire.Query, MaxResponse: 10 * time.Second}),
			tv.ControlFrame(olderReport(video.Group)),
		), 0o600),
	), "write the samples' files")
	return s
}

// captureOf returns a big-endian pcap file of short Ethernet frames, one a second.
func captureOf(frames ...[]byte) []byte {
	file := bytes.NewBuffer([]byte{0xa1, 0xb2, 0xc3, 0xd4, 0, 2, 0, 4, 18: 1, 23: 1})
	for i, frame := range frames {
		file.Write([]byte{3: byte(i + 1), 11: byte(len(frame)), 15: byte(len(frame))})
		file.Write(frame)
	}
	return file.Bytes()
}

// replay runs the commands of a console block, and returns the block with what they print.
func (s showroom) replay(block string) string {
	var printed strings.Builder
	for line := range strings.Lines(block) {
		command, found := strings.CutPrefix(line, "$ ")
		if !found {
			continue
		}
		printed.WriteString(line)
		args := strings.Fields(strings.TrimPrefix(command, "sudo "))
		switch {
		case len(args) < 2 || args[0] != "snoopd":
			s.t.Fatalf("a console block can run only snoopd, not %q", command)
		case slices.Equal(args[1:], []string{"monitor"}):
			printed.WriteString(s.watcher.Output())
		default:
			cmd := exec.Command(binary(s.t), args[1:]...)
			cmd.Dir, cmd.Env = s.dir, append(os.Environ(), "SNOOPD_RUN_DIR="+s.runDir)
			r := execute(s.t, s.namespace, cmd)
			printed.WriteString(r.stdout + r.stderr)
		}
	}
	return printed.String()
}

func TestTheDocsShowWhatTheCommandsPrint(t *testing.T) {
	t.Parallel()
	s, samples := newShowroom(t), 0
	for _, page := range pages(t) {
		text := repoText(t, page)
		for _, match := range consoleBlock.FindAllStringSubmatch(text, -1) {
			samples++
			block := match[1]
			if *updateDocs {
				if printed := s.replay(block); steady(printed) != steady(block) {
					text = strings.Replace(text, match[0], "```console\n"+printed+"```", 1)
					s.namespace.Lab.Check(os.WriteFile(repoPath(t, page), []byte(text), 0o600), "update %s", page)
				}
				continue
			}
			labtest.Eventually(t, labtest.Patience, func() error {
				if printed := s.replay(block); steady(printed) != steady(block) {
					return fmt.Errorf("%s shows\n%s\nbut snoopd prints\n%s\n(-update-docs rewrites it)", page, block, printed)
				}
				return nil
			})
		}
	}
	if samples == 0 {
		t.Error("the docs have no console block")
	}
}

func TestTheContributorsMapHasEveryPackageAndNoOther(t *testing.T) {
	var packages, mapped []string
	err := fs.WalkDir(os.DirFS(repoPath(t, ".")), ".", func(path string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir() && slices.Contains([]string{".git", "build", "dist", "node_modules", "testdata"}, entry.Name()):
			return fs.SkipDir
		case strings.HasSuffix(path, ".go"):
			packages = append(packages, filepath.Dir(path))
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	_, section, _ := strings.Cut(repoText(t, "CONTRIBUTING.md"), "\n## The packages\n")
	section, _, _ = strings.Cut(section, "\n## ")
	for _, row := range regexp.MustCompile("(?m)^\\| `([^`]+)` \\|").FindAllStringSubmatch(section, -1) {
		if mapped = append(mapped, row[1]); !slices.Contains(packages, row[1]) {
			t.Errorf("CONTRIBUTING.md lists %s, which is no package", row[1])
		}
	}
	for _, name := range slices.Compact(packages) {
		if !slices.Contains(mapped, name) {
			t.Errorf("CONTRIBUTING.md has no row for the package %s", name)
		}
	}
}

func TestTheDocsReferOnlyToFilesAndHeadingsThatExist(t *testing.T) {
	reference, punctuation := regexp.MustCompile(`\]\(([^):#]*)(?:#([^)]+))?\)`), regexp.MustCompile(`[^\w -]`)
	for _, page := range pages(t) {
		for _, match := range reference.FindAllStringSubmatch(repoText(t, page), -1) {
			target, anchor := page, match[2]
			if match[1] != "" {
				target = filepath.Join(filepath.Dir(page), match[1])
			}
			if _, err := os.Stat(repoPath(t, target)); err != nil {
				t.Errorf("%s: %v", page, err)
			} else if anchor != "" && !slices.ContainsFunc(strings.Split(repoText(t, target), "\n"), func(line string) bool {
				words := strings.Fields(strings.ToLower(punctuation.ReplaceAllString(line, "")))
				return strings.HasPrefix(line, "#") && strings.Join(words, "-") == anchor
			}) {
				t.Errorf("%s: %s has no heading for #%s", page, target, anchor)
			}
		}
	}
}
