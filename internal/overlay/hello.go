package overlay

import (
	"net/netip"
	"time"

	"github.com/snoopd/snoopd/internal/agreed"
	"github.com/snoopd/snoopd/internal/due"
	"github.com/snoopd/snoopd/pkg/wire"
)

// A hello tells the other ends that this one runs a snoopd which sends all reports into the
// overlay, so that being the querier need not draw every stream to it. To other systems it is
// a report of the all-snoopers group (RFC 4286). Its label has these flags.
const (
	helloLabel   = 0x5d10
	needsAllFlag = 1
	asksFlag     = 2
	helloECN     = 0b10

	// helloGap bounds their rate, and helloRepeat is the time to the repetition of one that matters.
	helloGap, helloRepeat = 100 * time.Millisecond, time.Second
	// askTime is what a snoopd needs to ask its hosts, if it has just done so: two rounds of 1.9 s, and
	// then the check of those that missed the query, after which it speaks for them.
	askTime = 5500 * time.Millisecond
)

var allSnoopers = [...]netip.Addr{netip.MustParseAddr("224.0.0.106"), netip.MustParseAddr("ff02::6a")}

// greeting is this host's own hello.
type greeting struct {
	helloAt, greetedAt, askedAt time.Time
	needsAll, asks, repeat      bool
}

func isHello(m *wire.Message) bool {
	return m.Type == wire.Report && m.ECN != 0 && m.Label&^(needsAllFlag|asksFlag) == helloLabel &&
		len(m.Records) == 1 && m.Records[0].Group == allSnoopers[m.Family]
}

// SetNeedsAll tells whether this host has a port that gets every group.
func (s *Segment) SetNeedsAll(now time.Time, family wire.Family, needsAll bool) {
	if f := &s.families[family]; f.needsAll != needsAll {
		s.now, f.needsAll, f.repeat = now, needsAll, true
		s.greet(family, false)
	}
}

func (s *Segment) greet(family wire.Family, ask bool) {
	s.greetAfter(helloGap, family, ask)
}

func (s *Segment) greetAfter(gap time.Duration, family wire.Family, ask bool) {
	f := &s.families[family]
	at := f.greetedAt.Add(gap)
	if at.Before(s.now) {
		at = s.now
	}
	f.helloAt, f.asks = due.Earliest(f.helloAt, at), f.asks || ask
}

func (s *Segment) sayHello(family wire.Family) {
	f := &s.families[family]
	if !due.By(f.helloAt, s.now) {
		return
	}
	hello := wire.Message{
		Type: wire.Report, Family: family, Source: agreed.Anonymous[family], Label: helloLabel, ECN: helloECN,
		Records: []wire.Record{{Type: wire.ModeIsExclude, Group: allSnoopers[family]}},
	}
	if f.needsAll {
		hello.Label |= needsAllFlag
	}
	if f.asks {
		hello.Label |= asksFlag
		f.askedAt = s.now
	}
	s.send(&hello)
	if f.helloAt, f.greetedAt = (time.Time{}), s.now; f.repeat {
		f.helloAt = s.now.Add(helloRepeat)
	}
	f.asks, f.repeat = false, false
}

func (s *Segment) send(m *wire.Message) {
	m.SourceMAC = s.mac
	if frame, err := m.Append(nil); err == nil {
		s.out.Frames = append(s.out.Frames, frame)
	}
}

// answerGap grows with the overlay, since every host answers. The one that asked waits for helloRepeat.
func (s *Segment) answerGap() time.Duration {
	return min(max(helloGap, time.Duration(len(s.ends))*time.Millisecond), helloRepeat/2)
}

func (s *Segment) hearHello(from *end, hello *wire.Message) {
	family, f := hello.Family, &s.families[hello.Family]
	if hello.Label&asksFlag != 0 {
		s.out.Ask[family] = true
		// An end that has only just begun has missed this host's own question.
		s.greetAfter(s.answerGap(), family, from != s.anywhere && from.families[family].answeredAt.IsZero() && s.now.Sub(f.askedAt) >= helloRepeat)
	}
	if from == s.anywhere {
		return
	}
	st := &from.families[family]
	if st.helloAt.IsZero() {
		f.plain--
		s.out.All[family] = s.out.All[family] || f.olderGroups > 0
	}
	st.helloAt, st.declared = s.now, hello.Label&needsAllFlag != 0
	if answers := !f.asks && s.now.Sub(f.askedAt) < helloRepeat; answers && !due.By(st.answeredAt, s.now) {
		st.answeredAt = s.now.Add(askTime + agreed.AnswerSlack)
		s.reviewLater(family, st.answeredAt)
	}
	s.reviewEnd(from, family)
	s.reviewEnd(s.anywhere, family)
}
