package overlay_test

import (
	"fmt"
	"runtime"
	"testing"
	"time"

	"github.com/snoopd/snoopd/internal/lab/labtest"
)

const queryInterval = 125 * time.Second

// costs is the traffic of each part of a crowd's life.
type costs struct{ start, round, restart, change traffic }

func (c *crowd) measure(what string, span time.Duration, begin func()) traffic {
	c.tb.Helper()
	c.traffic = traffic{}
	begin()
	c.run(span)
	c.verify("after " + what)
	return c.traffic
}

// live takes a crowd through its life. The last two parts lie between two general queries.
func (c *crowd) live() (spent costs) {
	spent.start = c.measure("the start", 49*time.Second, func() {
		for i, number := range c.random.Perm(len(c.hosts)) {
			if c.hosts[number].start(); (i+1)%max(1, len(c.hosts)/10) == 0 {
				c.run(time.Second / time.Duration(min(10, len(c.hosts))))
			}
		}
	})
	spent.round = c.measure("a query interval", queryInterval, func() {})
	spent.restart = c.measure("a restart", 15*time.Second, c.hosts[len(c.hosts)/2].start)
	spent.change = c.measure("a change of channel", 15*time.Second, func() { c.hosts[3].tune(4) })
	return spent
}

func TestControlTrafficGrowsNoFasterThanTheOverlay(t *testing.T) {
	for _, size := range []int{10, 40} {
		spent := newCrowd(t, size).live()
		for _, part := range []struct {
			name string
			traffic
			// The limits are in each family.
			perHost, hellosPerHost int
		}{
			{"the start", spent.start, 22, 12},
			{"a query interval", spent.round, 2, 1}, // a hello and a report
			{"a restart", spent.restart, 4, 2},
			{"a change of channel", spent.change, 0, 0},
		} {
			const few = 10
			if most := 2 * (part.perHost*size + few); part.flooded > most || part.hellos > 2*part.hellosPerHost*(size+1) {
				t.Errorf("with %d hosts, %s costs %+v", size, part.name, part.traffic)
			}
		}
	}
}

// BenchmarkCrowd is the source of the figures in docs/performance.md.
func BenchmarkCrowd(b *testing.B) {
	for _, size := range []int{10, 100, 1000} {
		b.Run(fmt.Sprint(size, "_hosts"), func(b *testing.B) {
			for b.Loop() {
				before := labtest.LiveHeap()
				c := newCrowd(b, size)
				spent := c.live()
				for name, part := range map[string]traffic{"start": spent.start, "round": spent.round, "restart": spent.restart, "change": spent.change} {
					b.ReportMetric(float64(part.flooded), name+"-frames")
				}
				b.ReportMetric(float64(spent.start.unicast), "start-unicast-frames")
				b.ReportMetric(float64(spent.round.floodedBytes), "round-B")
				b.ReportMetric(float64(spent.round.hellos), "round-hellos")
				b.ReportMetric(float64(labtest.LiveHeap()-before)/float64(size), "heap-B/host")
				runtime.KeepAlive(c)
			}
		})
	}
}
