package control

import (
	"time"

	"github.com/snoopd/snoopd/internal/view"
)

// Status is answered with a row for each bridge, in the order of their names.
var Status = Command[StatusArgs, view.Status]{Name: "status"}

// StatusArgs say what Status is to tell of.
type StatusArgs struct {
	// Bridge is empty for all.
	Bridge string `json:"bridge"`
	// Sample is how long to count traffic before the answer. Zero counts none.
	Sample time.Duration `json:"sample"`
}

// Observed takes the name of a bridge, or "" for all, and is answered with those that are only observed.
var Observed = Command[string, view.Observed]{Name: "observed"}
