package logqueue

import (
	"fmt"
	"io"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

// output takes nothing until it is opened, and then takes its time over each write.
type output struct {
	opened chan struct{}
	delay  time.Duration

	mutex sync.Mutex
	text  strings.Builder
}

func (o *output) Write(p []byte) (int, error) {
	<-o.opened
	time.Sleep(o.delay)
	o.mutex.Lock()
	defer o.mutex.Unlock()
	return o.text.Write(p)
}

func (o *output) String() string {
	o.mutex.Lock()
	defer o.mutex.Unlock()
	return o.text.String()
}

func newQueue(delay time.Duration) (*Queue, *output) {
	out := &output{opened: make(chan struct{}), delay: delay}
	return New(out, func(lines uint64) { fmt.Fprintf(out, "gap of %d\n", lines) }), out
}

const lineSize = 100

func writeLines(w io.Writer, count int) {
	for i := range count {
		fmt.Fprintf(w, "%*d\n", lineSize-1, i)
	}
}

func lines(count int) string {
	var text strings.Builder
	writeLines(&text, count)
	return text.String()
}

func TestABurstReachesASlowOutputWholeAndInOrder(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q, out := newQueue(10 * time.Millisecond)
		close(out.opened)
		long := strings.Repeat("x", 3*chunkSize) + "\n"
		writeLines(q, 10_000)
		fmt.Fprint(q, long)
		q.Flush()
		if got := out.String(); got != lines(10_000)+long || q.Dropped() != 0 {
			t.Errorf("got %d bytes, and %d lines were dropped", len(got), q.Dropped())
		}
	})
}

func TestAStuckOutputCostsOneGapThatIsReportedInItsPlace(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const sent = 20_000
		q, out := newQueue(0)
		writeLines(q, sent)
		fmt.Fprintln(q) // it would fit, but must not stand inside the gap
		dropped := int(q.Dropped())
		kept := sent + 1 - dropped
		if size := kept * lineSize; size < capacity-lineSize || size > capacity+chunkSize {
			t.Errorf("%d bytes wait", size)
		}
		close(out.opened)
		synctest.Wait()
		fmt.Fprintln(q, "later")
		q.Flush()
		if got := out.String(); got != fmt.Sprintf("%sgap of %d\nlater\n", lines(kept), dropped) {
			t.Errorf("after %d dropped lines, the log ends with %q", dropped, got[len(got)-2*lineSize:])
		}
	})
}

func TestFlushGivesUpOnAnOutputThatIsStuckOrCrawls(t *testing.T) {
	for delay, limit := range map[time.Duration]time.Duration{time.Hour: stallLimit, stallLimit / 2: flushLimit} {
		synctest.Test(t, func(t *testing.T) {
			q, out := newQueue(delay)
			close(out.opened)
			writeLines(q, 1000)
			start := time.Now()
			if q.Flush(); time.Since(start) != limit {
				t.Errorf("at %v a write, Flush took %v, want %v", delay, time.Since(start), limit)
			}
			time.Sleep(1000 * delay) // for the queue's goroutine to end
		})
	}
}

func TestLinesThatTheOutputRefusesAreCounted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		reader, writer := io.Pipe()
		reader.Close()
		q := New(writer, nil)
		writeLines(q, 3)
		if q.Flush(); q.Dropped() != 3 {
			t.Errorf("%d lines are counted", q.Dropped())
		}
	})
}
