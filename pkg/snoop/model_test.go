package snoop

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/snoopd/snoopd/pkg/wire"
)

// model is one group of an RFC 9776 router, in whole seconds left, with no regard for speed.
type model struct {
	group, olderHost int
	sources          map[string]int
}

const modelGMI, modelLMQT, modelOlderHost = 270, 2, 260

func (m *model) tick() {
	m.group, m.olderHost = max(0, m.group-1), max(0, m.olderHost-1)
	for s, left := range m.sources {
		store(m.sources, s, max(0, left-1), left > 1 || m.group > 0)
	}
}

func (m *model) hear(kind string, record []string) {
	switch {
	case kind == "report":
		kind, record, m.olderHost = "IS_EX", nil, modelOlderHost
	case kind == "leave":
		kind, record = "TO_IN", nil
	case m.olderHost > 0 && kind == "BLOCK":
		return
	case m.olderHost > 0 && kind == "TO_EX":
		record = nil
	}
	exclude, excluding := m.group > 0, strings.HasSuffix(kind, "EX")
	for _, s := range modelSources {
		left, known := m.sources[s]
		named := slices.Contains(record, s)
		switch {
		case named && (kind == "IS_IN" || kind == "ALLOW" || kind == "TO_IN"), named && !known && exclude && kind == "IS_EX":
			left, known = modelGMI, true
		case named && !known && (exclude || excluding):
			left, known = m.group, true
		case !named && excluding:
			known = false
		}
		if named && (kind == "BLOCK" || kind == "TO_EX") || !named && kind == "TO_IN" {
			left = min(left, modelLMQT)
		}
		store(m.sources, s, left, known)
	}
	if excluding {
		m.group = modelGMI
	} else if kind == "TO_IN" {
		m.group = min(m.group, modelLMQT)
	}
}

func (m *model) forwards(source string) bool {
	left, known := m.sources[source]
	return left > 0 || !known && m.group > 0
}

var modelSources = []string{"a", "b", "c", "d"}

func TestEngineMatchesANaiveModel(t *testing.T) {
	checkInBothFamilies(t, func(t *rapid.T, family wire.Family) {
		p, m := newPlayer(t, family, 0), model{sources: map[string]int{}}
		p.script("watch", "wait 0s")
		for step := range rapid.IntRange(1, 40).Draw(t, "steps") {
			kind := rapid.SampledFrom([]string{"IS_IN", "IS_EX", "TO_IN", "TO_EX", "ALLOW", "BLOCK", "report", "leave"}).Draw(t, "kind")
			record := rapid.SliceOfN(rapid.SampledFrom(modelSources[:3]), 0, 3).Draw(t, "sources")
			message := p.message("h1", append([]string{kind, "G"}, record...))
			message.SourceMAC[5] = byte(step) // a stranger's leave is never taken at its word
			p.Receive(p.clock, Frame{Port: 1, Data: p.frame(message)})
			m.hear(kind, record)

			pause := rapid.SampledFrom([]int{0, 1, 2, 11, 130, 259}).Draw(t, "pause")
			p.wait(time.Duration(pause) * time.Second)
			for range pause {
				m.tick()
			}
			if m.group == 0 && len(m.sources) == 0 {
				m.olderHost = 0 // the group record is gone
			}
			want := when(m.group == 0, "INCLUDE") + when(m.group > 0, fmt.Sprintf("EXCLUDE %ds", m.group))
			for _, s := range slices.Sorted(maps.Keys(m.sources)) {
				want += fmt.Sprintf(" %s=%d%s", s, m.sources[s], when(m.sources[s] > 0, "s"))
			}
			if got := p.do("show timers p1 G")[0]; got != want {
				t.Fatalf("the engine has %s, the model %s", got, want)
			}
			for _, s := range modelSources {
				if got := p.forwards(1, p.address("G"), p.address(s)); got != m.forwards(s) {
					t.Fatalf("in %s, source %s is forwarded: %v", want, s, got)
				}
			}
		}
		p.expectRest()
	})
}

// phrases are commands in which each {x|y} stands for a choice.
var phrases = []string{
	"{p0|p1|p2|p1.10|p2.10} {h1|h2|h3} {IS_IN|IS_EX|TO_IN|TO_EX|ALLOW|BLOCK} {G|H|SSM|SSDP} {|a|b|a b}",
	"{p1|p2} {h1|h2} {IS_IN|IS_EX|TO_IN|TO_EX|ALLOW|BLOCK} G {|a|b|a b} {|from=nowhere}",
	"{p0|p1|p2|p1.10} {h1|h2|h3} {report|leave} {G|H|SSDP}",
	"{p0|p1|p3|p1.10} {r1|high|anon} {general|query G|query G a|query PROBE} {|v2|qqi=5s qrv=1 within=1s} {|label=copy|label=standin|label=copyofstandin}",
	"{p1|p3|p1.10} {r1|r2} {hello 5s|hello 0s|advertisement 4s|termination|solicitation}",
	"port {p0|p1|p2} {|vlans=0,10|vlans=10|down} {|unicast|unicast hairpin|isolated} {|sticky|fast_leave} {|router=always|router=never} {|static=G|static=G,a|deny=G|max=1|vlan_max=1}",
	"config {querier=auto|querier=always|querier=off|reports=proxy|reports=forward|reports=flood|flood=G|flood=|any_source|max=2|max=0|ssm=G|version=1|version=0|interval=12s}",
	"config vlan=10 {querier=off|reports=proxy|vlan_max=1|advertise=always}",
	"iface {|unnumbered} {|routes}",
	"{move|move|relearn|overload|remove|failover|pong|pong} {p1|p2|p1.10} {h1|h2}",
	"{adopt p1 G EXCLUDE|adopt p2 G INCLUDE a|adoptrouter p2 9s|clear|hang 3s|hang 400s}",
	"seen {p1|p2} {h1|h2} {0s|100s}",
	"local {|G|SSM|G H SSDP}",
	"wait {100ms|1s|3s|30s|265s}",
	"wait {1s|3s}",
	"batch {on|off|off}",
}

func drawCommand(t *rapid.T) string {
	parts := strings.FieldsFunc(rapid.SampledFrom(phrases).Draw(t, "phrase"), func(r rune) bool { return r == '{' || r == '}' })
	for i, part := range parts {
		parts[i] = rapid.SampledFrom(strings.Split(part, "|")).Draw(t, "choice")
	}
	return strings.Join(parts, "")
}

// The rig compares the two after each step, and counts the usage afresh.
func TestActionsAlwaysDescribeTheState(t *testing.T) {
	checkInBothFamilies(t, func(t *rapid.T, family wire.Family) {
		p := newPlayer(t, family, 0)
		p.script("watch", "wait 0s")
		p.script(rapid.SliceOfN(rapid.Custom(drawCommand), 20, 80).Draw(t, "commands")...)
		p.script("batch off", "config interval=125s", "port p0", "port p1", "port p2 static=H")
		p.expectRest()
	})
}

func TestFiltersCombineLikeSets(t *testing.T) {
	checkInBothFamilies(t, func(t *rapid.T, family wire.Family) {
		sources := (&notation{t: t, family: family}).list([]string{"a", "b", "c", "d", "e", "f"})
		f, g := drawFilter(t, sources[:5]), drawFilter(t, sources[:5])
		passes := func(f filter, a netip.Addr) bool { return slices.Contains(f.sources, a) != (f.mode == Exclude) }
		union, intersection := f.union(g), f.intersect(g)
		for _, a := range sources {
			inF, inG := passes(f, a), passes(g, a)
			if f.passes(a) != inF || passes(union, a) != (inF || inG) || passes(intersection, a) != (inF && inG) {
				t.Fatalf("%v and %v give %v and %v, wrong for %v", f, g, union, intersection, a)
			}
			if f.mode == g.mode && slices.Contains(f.differences(g), a) != (inF != inG) {
				t.Fatalf("%v and %v differ in %v, wrong for %v", f, g, f.differences(g), a)
			}
		}
		for _, result := range []filter{union, intersection} {
			if !slices.Equal(result.sources, sortedSet(nil, result.sources)) {
				t.Fatalf("%v is no sorted set", result)
			}
		}
	})
}

func TestScheduleMatchesAMap(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var heap schedule
		sleepers, naive := make([]port, 20), map[timerOwner]instant{}
		for range rapid.IntRange(50, 300).Draw(t, "steps") {
			who, at := timerOwner(&sleepers[rapid.IntRange(0, 19).Draw(t, "who")]), instant(rapid.IntRange(-10, 50).Draw(t, "at"))
			if at < 0 && len(heap) > 0 {
				who = heap[0].who
			}
			at = max(at, stopped)
			heap.set(who, at)
			if before, set := naive[who]; set {
				at = min(at, before)
			}
			store(naive, who, at, at != stopped)
			if len(heap) != len(naive) {
				t.Fatalf("%d appointments, want %d", len(heap), len(naive))
			}
			for i, a := range heap {
				if a.at != naive[a.who] || a.at < heap[0].at || int(*a.who.place()) != i+1 {
					t.Fatalf("deadline %d is at %d and should be at %d; the first is at %d", i, a.at, naive[a.who], heap[0].at)
				}
			}
		}
	})
}
