package doctor

import (
	"fmt"
	"time"

	"github.com/snoopd/snoopd/internal/view"
)

// writePatience lets a write pass that failed only because a port or a setting had just changed.
const writePatience = time.Second

func (x *examination) checkWrites() {
	failing := x.Now.Sub(x.FailingSince)
	if x.Failure == nil || failing < writePatience {
		return
	}
	x.findings = append(x.findings, Finding{
		Check: "write_failing", Severity: Problem, Place: x.Place(0, 0),
		Summary: fmt.Sprintf("For %v, snoopd has been failing with: %s.", failing.Truncate(time.Second), view.Text(x.Failure.Error())),
		Meaning: "It tries again at growing intervals. Meanwhile ports may get more multicast than they asked for.",
		Fix:     "Remove the cause that the error names, such as a full run directory. snoopd's log has each attempt.",
	})
}
