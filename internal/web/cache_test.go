package web

import (
	"errors"
	"testing"
	"testing/synctest"
	"time"
)

func TestASlowAnswerHoldsUpNoPageAndIsAskedForRarely(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const work = 2 * time.Second
		fetches := make(chan struct{}, 1000)
		c := cache[int]{fetch: func() (int, error) {
			fetches <- struct{}{}
			time.Sleep(work)
			return len(fetches), nil
		}}
		var last reading[int]
		for start := time.Now(); time.Since(start) < 49*work; time.Sleep(100 * time.Millisecond) {
			asked := time.Now()
			if last = c.read(t.Context(), brief); time.Since(asked) > brief {
				t.Fatalf("a page waited for %v", time.Since(asked))
			}
		}
		time.Sleep(time.Hour)
		if len(fetches) != 6 || last.value != 6 {
			t.Errorf("there were %d fetches, and the last reading is %+v; want the first, and then 5 in a tenth of the time", len(fetches), last)
		}
	})
}

func TestAFailureKeepsTheLastAnswerAndAnUnusedOneIsForgotten(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var failure error
		c := caches[string, string]{fetch: func(key string) (string, error) { return key, failure }}
		c.of("br0").read(t.Context(), brief)
		failure = errors.New("gone")
		time.Sleep(minRest)
		if r := c.of("br0").read(t.Context(), brief); r.value != "br0" || r.err == nil {
			t.Errorf("after a failure, the reading is %+v", r)
		}
		time.Sleep(2 * forgetAfter)
		if c.of("br1"); len(c.byKey) != 1 {
			t.Errorf("%d answers are kept", len(c.byKey))
		}
	})
}
