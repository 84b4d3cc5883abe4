package cli

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/snoopd/snoopd/internal/control"
	"github.com/snoopd/snoopd/internal/view"
)

const (
	minTopInterval = 100 * time.Millisecond
	// tallestScreen is the most flows that are fetched for a terminal.
	tallestScreen = 300
)

var errEnough = errors.New("enough samples")

type topOptions struct {
	control.TopArgs
	count int
	json  bool
}

func topCommand() *command {
	o := topOptions{TopArgs: control.TopArgs{Interval: time.Second}}
	return &command{
		name:    "top",
		summary: "Show live rates for each group and port.",
		help: "It counts the multicast that leaves each port, busiest first. On a terminal it fills the screen until q or Ctrl-C; " +
			"otherwise, and with --count, it prints one table after another. Packets are counted only while someone is watching.",
		examples: []string{"snoopd top", "snoopd top --port lan1 --count 1 --json"},
		flags: append(filterFlags(&o.Filter),
			flag{name: "interval", value: "TIME", help: "The time between samples; 1s by default.", set: topInterval(&o.Interval)},
			flag{name: "count", value: "N", help: "Stop after this many samples.", set: positive(&o.count)},
			flag{name: "limit", value: "N", help: "Only this many of the busiest flows.", set: positive(&o.Limit)},
			flag{name: "json", help: "Print each sample as a JSON object on one line.", set: toggle(&o.json)},
		),
		run: o.run,
	}
}

func (o *topOptions) run(ctx context.Context, e *env) error {
	e.names() // its warnings come before the screen is taken
	if s := screenOf(e); s != nil && !o.json && o.count == 0 {
		return o.fill(ctx, e, s)
	}
	printed := 0
	err := control.Top.Call(ctx, e.client(), o.TopArgs, func(sample view.Sample) error {
		view.Name(&sample, e.names())
		if err := o.print(e, &sample, printed == 0); err != nil {
			return err
		}
		if printed++; printed == o.count {
			return errEnough
		}
		return nil
	})
	if errors.Is(err, errEnough) {
		return nil
	}
	return err
}

func (o *topOptions) print(e *env, sample *view.Sample, first bool) error {
	if o.json {
		return json.NewEncoder(e.stdout).Encode(sample)
	}
	if !first {
		fmt.Fprintln(e.stdout)
	}
	sample.Time = sample.Time.Local()
	return sample.WriteText(e.stdout, "#")
}

// fill draws each sample over the last, until the user ends it.
func (o *topOptions) fill(ctx context.Context, e *env, s *screen) error {
	ctx, stop := untilStopped(ctx)
	defer stop()
	s.open(stop)
	defer s.close()
	s.show(func(int) string { return "Counting...\n" })
	if o.Limit == 0 {
		o.Limit = tallestScreen
	}
	err := control.Top.Call(ctx, e.client(), o.TopArgs, func(sample view.Sample) error {
		view.Name(&sample, e.names())
		flows := sample.Flows
		s.show(func(lines int) string {
			sample.Time, sample.Flows = sample.Time.Local(), flows[:min(len(flows), max(1, lines-sample.OtherLines()))]
			var text strings.Builder
			_ = sample.WriteText(&text, s.bar()) // a Builder takes everything
			return text.String()
		})
		return nil
	})
	if errors.Is(err, context.Canceled) {
		return nil
	}
	return err
}

func topInterval(to *time.Duration) setter {
	return func(word string) (err error) {
		if *to, err = time.ParseDuration(word); err != nil || *to < minTopInterval {
			return fmt.Errorf("%q is not a time of at least %v, such as 2s", word, minTopInterval)
		}
		return nil
	}
}

func positive(to *int) setter {
	return func(word string) (err error) {
		if *to, err = strconv.Atoi(word); err != nil || *to < 1 {
			return fmt.Errorf("%q is not a whole number above zero", word)
		}
		return nil
	}
}
