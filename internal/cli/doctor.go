package cli

import (
	"context"
	"errors"
	"fmt"

	"github.com/snoopd/snoopd/internal/control"
	"github.com/snoopd/snoopd/internal/doctor"
	"github.com/snoopd/snoopd/internal/view"
)

const exitUnhealthy = 3

func doctorCommand() *command {
	var bridge string
	var asJSON bool
	return &command{
		name:    "doctor",
		summary: "Find what is wrong, and say how to fix it.",
		help: "It changes nothing and sends nothing. It works without a running snoopd, but only that knows of " +
			"competing queriers and of single hosts. Without root, it says what it could not check.\n\n" +
			"It exits with 0 if there are at most notes, and with 3 if there is a problem.",
		examples: []string{"snoopd doctor br0", "snoopd doctor --json"},
		arguments: []argument{{
			name: "BRIDGE", optional: true, set: text(&bridge), offer: bridgeNames,
			help: "A bridge, or a glob in quotes. By default those that snoopd serves, or all if it is not running.",
		}},
		flags: []flag{{name: "json", help: "Print the findings as an array of JSON objects.", set: toggle(&asJSON)}},
		run:   func(ctx context.Context, e *env) error { return examine(ctx, e, bridge, asJSON) },
	}
}

func examine(ctx context.Context, e *env, bridge string, asJSON bool) error {
	served, err := control.Doctor.Collect(ctx, e.client(), control.None{})
	if errors.Is(err, control.ErrNotRunning) {
		err = nil
	}
	report, err := doctor.Examine(bridge, doctor.Daemon{Bridges: served, Err: err})
	if err != nil {
		return withBridgeAdvice(err, "doctor")
	}
	if asJSON {
		err = view.WriteJSON(e.stdout, report.Findings)
	} else {
		err = report.WriteText(e.stdout)
	}
	if problems := doctor.Problems(report.Findings); err == nil && problems > 0 {
		return unhealthyError{problems, append(report.Served, report.Unserved...)}
	}
	return err
}

type unhealthyError struct {
	problems int
	bridges  []string
}

func (u unhealthyError) Error() string {
	noun := "problems"
	if u.problems == 1 {
		noun = "problem"
	}
	return fmt.Sprintf("found %d %s on %s", u.problems, noun, firstFew(u.bridges))
}

func (unhealthyError) ExitCode() int { return exitUnhealthy }
