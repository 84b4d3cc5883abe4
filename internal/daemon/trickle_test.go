package daemon

import (
	"testing"
	"time"
)

func TestChoresRestOnlyWhileFramesComeAndNotForLong(t *testing.T) {
	var pace trickle
	now := time.Unix(1, 0)
	rested := func(span time.Duration, frames bool) (sum time.Duration) {
		for end := now.Add(span); now.Before(end); now = now.Add(choreRest) {
			if frames {
				pace.frameAt = now
			}
			sum += pace.rest(now)
		}
		now = now.Add(2 * choreGap)
		return sum
	}
	if sum := rested(time.Second, false); sum != 0 {
		t.Errorf("without frames, chores rest for %v", sum)
	}
	for range 2 {
		if sum := rested(time.Minute, true); sum != maxTrickle {
			t.Errorf("a long run of chores rests for %v", sum)
		}
	}
	if sum := rested(time.Second, false); sum == 0 || sum > alertFor {
		t.Errorf("after the last frame, chores rest for %v", sum)
	}
}
