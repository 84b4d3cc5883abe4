package cli

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/snoopd/snoopd/internal/control"
	"github.com/snoopd/snoopd/internal/doctor"
	"github.com/snoopd/snoopd/internal/view"
)

// maxSample is within the patience of the control socket's client.
const maxSample = 10 * time.Second

func statusCommand() *command {
	args, asJSON := control.StatusArgs{Sample: time.Second}, false
	return &command{
		name:    "status",
		summary: "Say whether snoopd is working, and what it spares.",
		help: "For each bridge: whether it is pruning or flooding and why, its querier and router ports, its groups and listeners, " +
			"the traffic spared, and doctor's problems. More than three bridges are summarised.\n\n" +
			"Spared is the multicast that flooding would have sent to the ports and snoopd kept from them, during a short sample. " +
			"Where snoopd only observes, it is an estimate of what it would keep from them.",
		examples: []string{"snoopd status", "snoopd status --bridge br0 --sample 5s --json"},
		flags: []flag{
			bridgeFlag(&args.Bridge),
			{name: "sample", value: "TIME", help: "How long to count traffic: 1s by default, at most 10s, or 0 for not at all.", set: sampleTime(&args.Sample)},
			{name: "json", help: "Print an array with a JSON object for each bridge.", set: toggle(&asJSON)},
		},
		run: func(ctx context.Context, e *env) error {
			bridges, err := fetchStatus(ctx, e.client(), args)
			directory := e.names()
			for i := range bridges {
				view.NameAll(bridges[i].Queriers, directory)
			}
			switch {
			case errors.Is(err, control.ErrNotRunning):
				return fmt.Errorf(`%w; "snoopd run --observe --all" is a trial that changes nothing`, err)
			case err != nil:
				return err
			case asJSON:
				return view.WriteJSON(e.stdout, bridges)
			case len(bridges) == 0:
				return e.printf("snoopd is running, but serves no bridge. Its log says which it is waiting for.\n")
			}
			return view.WriteStatus(e.stdout, bridges)
		},
	}
}

func sampleTime(to *time.Duration) setter {
	return func(word string) (err error) {
		if *to, err = time.ParseDuration(word); err != nil || *to != 0 && *to < minTopInterval || *to > maxSample {
			return fmt.Errorf("%q is neither 0 nor a time from %v to %v", word, minTopInterval, maxSample)
		}
		return nil
	}
}

// fetchStatus has doctor work while the daemon counts.
func fetchStatus(ctx context.Context, client control.Client, args control.StatusArgs) ([]view.Status, error) {
	var (
		examining sync.WaitGroup
		report    doctor.Report
		failure   error
	)
	examining.Go(func() {
		var served []doctor.Served
		if served, failure = control.Doctor.Collect(ctx, client, control.None{}); len(served) > 0 {
			report, failure = doctor.Examine(args.Bridge, doctor.Daemon{Bridges: served, Quick: true})
		}
	})
	bridges, err := control.Status.Collect(ctx, client, args)
	examining.Wait()
	for i := range bridges {
		s := &bridges[i]
		for _, f := range report.Findings {
			if f.Severity == doctor.Problem && (f.Bridge == s.Bridge || f.Bridge == "") {
				s.Problems = append(s.Problems, view.Problem{Check: f.Check, Place: f.Place, Summary: f.Summary})
			}
		}
		if failure != nil {
			s.Problems = append(s.Problems, view.Problem{Check: "not_checked", Place: view.Place{Bridge: s.Bridge}, Summary: "doctor failed: " + failure.Error()})
		}
	}
	return bridges, err
}

// printObserved ends a table with a notice, if it tells what snoopd only would do.
func printObserved(ctx context.Context, e *env, bridge string) error {
	// A daemon of an older version does not know the command, and observes nothing.
	observed, _ := control.Observed.Collect(ctx, e.client(), bridge)
	return view.WriteObserved(e.stdout, observed)
}

// printStillObserved keeps a reload from passing for one that has switched snoopd on.
func printStillObserved(ctx context.Context, e *env) error {
	observed, _ := control.Observed.Collect(ctx, e.client(), "")
	if len(observed) == 0 {
		return nil
	}
	return e.printf("snoopd only observes %s; mode = \"snoop\" switches a bridge on.\n", view.ObservedNames(observed))
}
