package control

import (
	"time"

	"github.com/snoopd/snoopd/internal/view"
)

// The commands that watch the daemon at work.
var (
	// Explain is answered with a row for each port, in no order.
	Explain = Command[view.Question, view.Answer]{Name: "explain"}
	// Monitor is answered with view.Watching, and then with each event.
	Monitor = Command[view.Filter, view.Event]{Name: "monitor", Endless: true}
	// Top is answered with a sample after each interval.
	Top = Command[TopArgs, view.Sample]{Name: "top", Endless: true}
	// Health succeeds if the daemon's loop answers.
	Health = Command[None, None]{Name: "health"}
)

// TopArgs say which flows Top is to sample, and how often.
type TopArgs struct {
	Filter   view.Filter   `json:"filter"`
	Interval time.Duration `json:"interval"`
	// Limit is the most flows in a sample. Zero is all.
	Limit int `json:"limit"`
}
