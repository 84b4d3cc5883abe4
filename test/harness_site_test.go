package test

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/lab/labtest"
	"github.com/snoopd/snoopd/pkg/wire"
)

// A site is a network that is judged in both families at once, from any
// sender. Its groups are numbers, as in labtest.Group.
type site struct{ *network }

const (
	// unjoined is a group that nobody reports.
	unjoined = 0xffff
	// briskAnswers shortens the time for which a new port is flooded.
	briskAnswers = `query_response_interval = "1s"`
)

var siteFamilies = [...]wire.Family{wire.IPv4, wire.IPv6}

func newSite(t *testing.T, needs ...labtest.Feature) site {
	t.Parallel()
	return site{newNetwork(t, wire.IPv4, needs...)}
}

func (s site) join(h *lab.Host, group uint16) (listeners [2]*lab.Listener) {
	for _, family := range siteFamilies {
		listeners[family] = h.Join(labtest.Group(family, group))
	}
	return listeners
}

// joinQuietly is joinedEarlier in both families.
func (s site) joinQuietly(h *lab.Host, group uint16) {
	for _, family := range siteFamilies {
		s.joinedEarlier(h, labtest.Group(family, group))
	}
}

// report sends one report that no stack stands behind.
func (s site) report(h *lab.Host, group uint16) {
	for _, family := range siteFamilies {
		h.Send(olderReport(labtest.Group(family, group)))
	}
}

func (s site) query(h *lab.Host) *lab.Host {
	for _, family := range siteFamilies {
		h.Querier(wire.Message{Family: family})
	}
	return h
}

func (s site) reaches(from *lab.Host, group uint16, to ...*lab.Host) (err error) {
	for _, family := range siteFamilies {
		err = errors.Join(err, s.delivers(from, lab.Flow{Group: labtest.Group(family, group)}, to...))
	}
	return err
}

func (s site) expect(from *lab.Host, group uint16, to ...*lab.Host) {
	s.t.Helper()
	if err := s.reaches(from, group, to...); err != nil {
		s.t.Fatal(err)
	}
}

func (s site) await(from *lab.Host, group uint16, to ...*lab.Host) {
	s.t.Helper()
	s.within(labtest.Patience, from, group, to...)
}

func (s site) within(limit time.Duration, from *lab.Host, group uint16, to ...*lab.Host) {
	s.t.Helper()
	labtest.Eventually(s.t, limit, func() error { return s.reaches(from, group, to...) })
}

// awaitServed waits until a group reaches exactly its members, and no longer by flooding.
// Ports begin and end their learning one by one, so either check alone can pass early.
func (s site) awaitServed(from *lab.Host, group uint16, members ...*lab.Host) {
	s.t.Helper()
	s.eventually(func() error { return errors.Join(s.reaches(from, unjoined), s.reaches(from, group, members...)) })
}

// A frameKind describes frames of either family.
type frameKind struct {
	name  string
	match func(lab.Frame) bool
}

var (
	generalQueries = frameKind{"general query", func(f lab.Frame) bool { return f.Type == wire.Query && !f.Group.IsValid() }}
	solicitations  = frameKind{"Solicitation", func(f lab.Frame) bool { return f.Type == wire.Solicitation }}
	controlFrames  = frameKind{"control frame", func(f lab.Frame) bool { return f.Type != 0 }}
)

func reportsFor(group uint16) frameKind {
	return frameKind{fmt.Sprint("report of group ", group), func(f lab.Frame) bool { return reportOf(labtest.Group(f.Family, group))(f) }}
}

func (k frameKind) from(mac wire.MAC) frameKind {
	return frameKind{fmt.Sprint(k.name, " from ", mac), func(f lab.Frame) bool { return f.SourceMAC == mac && k.match(f) }}
}

func (k frameKind) since(start time.Time) frameKind {
	return frameKind{"new " + k.name, func(f lab.Frame) bool { return f.Time.After(start) && k.match(f) }}
}

// hears waits for a frame of each family, and returns the first ones.
func (s site) hears(at *lab.Host, kind frameKind) (first [2]lab.Frame) {
	s.t.Helper()
	for _, family := range siteFamilies {
		first[family] = s.awaitFrame(at, fmt.Sprintf("an %v %s", family, kind.name), func(f lab.Frame) bool { return f.Family == family && kind.match(f) })
	}
	return first
}

func (s site) heardNo(at *lab.Host, kind frameKind) {
	s.t.Helper()
	s.Lab.Settle()
	if frames := at.Tap().Frames(kind.match); frames != nil {
		s.t.Errorf("%s should get no %s, but got %d, the first being %+v", at, kind.name, len(frames), frames[0].Message)
	}
}

// greeted makes a port usable, and asserts that its host is asked at once for listeners and routers.
func (s site) greeted(at *lab.Host, enable func()) {
	s.t.Helper()
	var before time.Time
	undisturbed(func() {
		before = time.Now()
		enable()
		enabled := time.Now()
		for _, query := range s.hears(at, generalQueries.since(before)) {
			if took, limit := query.Time.Sub(enabled), labtest.Scale(time.Second); took > limit {
				s.t.Errorf("%s got its %v query after %v, which is more than %v", at, query.Family, took, limit)
			}
		}
	})
	s.hears(at, solicitations.since(before))
}

// expectAll stops the streams, and asserts that a host got all of them, once.
func (s site) expectAll(at *lab.Host, streams [2]*lab.Stream) {
	s.t.Helper()
	for family, stream := range streams {
		stream.Stop()
		if delivery := at.Tap().Delivery(stream); !delivery.Complete() {
			s.t.Errorf("%s received of the %v stream %v", at, wire.Family(family), delivery)
		}
	}
}

func (s site) streams(from *lab.Host, group uint16) (streams [2]*lab.Stream) {
	for _, family := range siteFamilies {
		streams[family] = from.Stream(lab.Flow{Group: labtest.Group(family, group)}, 20)
	}
	return streams
}
