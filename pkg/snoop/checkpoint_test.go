package snoop

import (
	"io"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"pgregory.net/rapid"

	"github.com/snoopd/snoopd/pkg/wire"
)

// lineKey returns what a line is about, and whether that exists.
func lineKey(text string) (key string, exists bool) {
	words := strings.Fields(text)
	n := map[string]int{"d": 3, "p": 4, "m": 5}[words[0]]
	return strings.Join(words[:n], " "), len(words) > n
}

func (r *rig) save(lines []byte) {
	r.checkpoint.Write(lines)
	for text := range strings.Lines(string(lines)) {
		key, exists := lineKey(text)
		store(r.lines, key, text, exists)
	}
}

// auditCheckpoint holds the lines that were added one by one against a whole checkpoint.
func (r *rig) auditCheckpoint() {
	left := maps.Clone(r.lines)
	for text := range r.Checkpoint() {
		key, _ := lineKey(string(text))
		if left[key] != string(text) {
			r.t.Fatalf("the checkpoint has %q, the engine %q", left[key], text)
		}
		delete(left, key)
	}
	for _, text := range left {
		if text[0] != 'd' {
			r.t.Fatalf("the checkpoint still has %q", text)
		}
	}
}

// restart puts a new engine, with new tables, in the place of the old one. The ports that it is given have lost frames.
func (p *player) restart(broken []string) {
	if err := p.resume(p.checkpoint.String(), broken); err != nil {
		p.rig.t.Fatalf("%v:\n%s", err, p.checkpoint.String())
	}
	for _, id := range slices.Sorted(maps.Keys(p.described)) {
		p.Ask(p.clock, id)
	}
}

func (p *player) resume(checkpoint string, broken []string) error {
	local := p.localGroups[0]
	p.Engine = New(p.clock, p.settings, rand.New(rand.NewPCG(p.random.Uint64(), 1)))
	clear(p.entries)
	clear(p.floods)
	clear(p.pruning)
	clear(p.rig.lines)
	p.checkpoint.Reset()
	for _, vlan := range []uint16{0, 10, 20} {
		p.SetInterface(p.clock, vlan, p.iface)
	}
	p.start()
	p.SetLocalGroups(p.clock, 0, local)
	return p.Resume(p.clock, checkpoint, func(id PortID) bool { return !slices.Contains(broken, nameOfPlace(id, 0)) })
}

func TestARestartTakesNoStreamAndAddsNoGroup(t *testing.T) {
	checkInBothFamilies(t, func(t *rapid.T, family wire.Family) {
		p := newPlayer(t, family, 0)
		p.script("watch", "wait 0s")
		// The new engine is given all the ports, and the limits would count their groups in another order.
		usual := rapid.Custom(drawCommand).Filter(func(command string) bool {
			return !strings.HasPrefix(command, "remove") && !strings.Contains(command, "max=")
		})
		p.script(rapid.SliceOfN(usual, 20, 60).Draw(t, "commands")...)
		p.script("batch off", "wait 3s")
		type packet struct {
			port          PortID
			group, source string
		}
		survey := func() map[packet]bool {
			got := map[packet]bool{}
			for _, port := range []PortID{1, 2, 3} {
				for _, group := range []string{"G", "H", "SSM"} {
					for _, source := range []string{"a", "b", "c"} {
						got[packet{port, group, source}] = p.forwards(port, p.address(group), p.address(source))
					}
				}
			}
			return got
		}
		before, checkpoint := survey(), slices.Sorted(maps.Values(p.rig.lines))
		p.do("restart")
		for sent, forwarded := range survey() {
			// A listener whose source was given up for its silence gets that back, so only whole groups are compared there.
			asked := slices.ContainsFunc([]string{"a", "b", "c"}, func(source string) bool { return before[packet{sent.port, sent.group, source}] })
			if before[sent] && !forwarded || forwarded && !asked {
				t.Fatalf("after the restart, %+v is forwarded: %v\n%s", sent, forwarded, checkpoint)
			}
		}
		p.do("wait 5m")
		p.expectEmptyWithoutPorts()
	})
}

func TestASteadyNetworkAddsNothingToTheCheckpoint(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, family wire.Family) {
		p := newPlayer(t, family, 0)
		round := []string{"p3 r1 general", "wait 1s", "p1 h1 IS_IN G a", "p2 h2 report H", "p3 r1 hello 200s", "wait 124s"}
		p.script(slices.Repeat(round, 3)...)
		before := p.checkpoint.Len()
		if p.script(slices.Repeat(round, 3)...); p.checkpoint.Len() != before {
			t.Errorf("it has grown by\n%s", p.checkpoint.String()[before:])
		}
	})
}

func storedCheckpoint(tb testing.TB) string {
	tb.Helper()
	text, err := os.ReadFile("testdata/checkpoint")
	if err != nil {
		tb.Fatal(err)
	}
	return string(text)
}

// The file is as the first engine with checkpoints wrote it. An upgrade needs every later one to read it.
func TestAStoredCheckpointStillResumes(t *testing.T) {
	p := newPlayer(t, wire.IPv4, 0)
	if err := p.resume(storedCheckpoint(t), nil); err != nil {
		t.Fatal(err)
	}
	p.flush()
	for line := range strings.Lines(storedCheckpoint(t)) {
		if key, _ := lineKey(line); p.rig.lines[key] != line {
			t.Errorf("%q has become %q", line, p.rig.lines[key])
		}
	}
}

func TestADamagedCheckpointHasEveryPortLearned(t *testing.T) {
	for _, line := range []string{"x 0 0\n", "\n", "m 0 0 1 239.1.0.1 0 3 1 9 10.0.0.1\n", "p 0 0 1 1 0 ff02::1\n", "d 0 0 0 1\n", "m 0 0 1 10.0.0.1\n"} {
		p := newPlayer(t, wire.IPv4, 0)
		if err := p.resume(storedCheckpoint(t)+line, nil); err == nil {
			t.Errorf("%q is accepted", line)
		}
		for state := range p.Ports() {
			if !state.Learning {
				t.Errorf("after %q, port %d is not learned", line, state.Port)
			}
		}
	}
}

func TestACheckpointThatCannotBeReadToItsEndHasEveryPortLearned(t *testing.T) {
	p := newPlayer(t, wire.IPv4, 0)
	p.Engine = New(p.clock, p.settings, p.random)
	p.start()
	open := func() io.Reader {
		return io.MultiReader(strings.NewReader(storedCheckpoint(t)), iotest.ErrReader(os.ErrClosed))
	}
	if err := p.ResumeFrom(p.clock, open, func(PortID) bool { return true }); err == nil {
		t.Error("it is accepted")
	}
	for state := range p.Ports() {
		if !state.Learning {
			t.Errorf("port %d is not learned", state.Port)
		}
	}
}

func FuzzResume(f *testing.F) {
	f.Add(storedCheckpoint(f))
	f.Fuzz(func(t *testing.T, checkpoint string) {
		p := newPlayer(t, wire.IPv4, 0)
		p.do("watch")
		_ = p.resume(checkpoint, []string{"p2"}) // the rig judges what comes of it
		p.script("wait 5s", "p1 h1 TO_IN G", "wait 5s")
		p.expectEmptyWithoutPorts()
	})
}

func TestListenersThatFloodedReportsMayHaveSilencedAreAskedAfterARestart(t *testing.T) {
	inBothFamilies(t, func(t *testing.T, family wire.Family) {
		p := newPlayer(t, family, 0)
		p.script("watch", "port p1 unicast hairpin", "config reports=flood", "p1 h1 report G", "wait 5s")
		p.settings.Reports = ReportsForward
		p.script("restart")
		if m, found := p.Lookup(1, 0, p.address("G")); found && len(m.Unicast) > 0 {
			t.Errorf("the copies go to %v alone", m.Unicast)
		}
	})
}
