// Command bench measures snoopd beside the kernel's own snooping, on the same
// work and in alternation, in network namespaces of its own. It prints a
// Markdown table and can draw a chart. See docs/performance.md.
package main

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"os"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/lab"
)

// A bench is one measure's lab, with the scale of the run.
type bench struct {
	*lab.Lab
	scale
	binary string
	// event is what is counted for each packet.
	event unix.PerfEventAttr
	// dir holds the daemons' files.
	dir string
	// packets numbers the data, and sockets are to be closed.
	packets uint32
	sockets []int
}

// A scale says how much work the measures do.
type scale struct {
	rounds      int // of a measure that is quick
	slowRounds  int // of one that takes seconds
	joins       int // in a round
	pairs       int // of bridges, for a packet rate
	slice       time.Duration
	idle        time.Duration
	table       int // memberships in a burst, and behind a storm or a dump
	memberships []int
	ports       []int
	vlans       []int
	bridges     int
	// smallBinary, if set, is the small build, whose memory is measured too.
	smallBinary string
	trunkPorts  int
	// longIdle spans all that an idle bridge does now and then.
	longIdle time.Duration
}

var (
	full = scale{
		rounds: 15, slowRounds: 3, joins: 200, pairs: 9, slice: time.Millisecond, idle: 20 * time.Second, table: 100_000,
		memberships: []int{1_000, 10_000, 100_000, 1_000_000}, ports: []int{10, 100, 1_000}, vlans: []int{1, 100, 1_000},
		bridges: 500, trunkPorts: 48, longIdle: 125 * time.Second,
	}
	quick = scale{
		rounds: 1, slowRounds: 1, joins: 10, pairs: 1, slice: time.Millisecond, idle: 300 * time.Millisecond, table: 500,
		memberships: []int{500}, ports: []int{4}, vlans: []int{2},
		bridges: 2, trunkPorts: 3, longIdle: 300 * time.Millisecond,
	}
)

type measure struct {
	name string
	run  func(*bench) []row
}

// The large tables come last, since the kernel frees them in the background.
var measures = []measure{
	{"control", (*bench).control},
	{"join", (*bench).join},
	{"leave", (*bench).leave},
	{"roam", (*bench).roam},
	{"start", (*bench).start},
	{"forward", (*bench).forward},
	{"idle", (*bench).rest},
	{"vlans", (*bench).growVLANs},
	{"burst", (*bench).burst},
	{"table", (*bench).fullTable},
	{"busy", (*bench).busy},
	{"ports", (*bench).growPorts},
	{"bridges", (*bench).manyBridges},
	{"trunk", (*bench).everyVLAN},
	{"memberships", (*bench).growMemberships},
}

func main() {
	log.SetFlags(0)
	binary := flag.String("snoopd", "build/snoopd", "the `binary` to measure")
	smallBinary := flag.String("small", "", "the small build's `binary`, whose memory is measured too")
	only := flag.String("only", "", "run only these `measures`, separated by commas: "+measureNames())
	chart := flag.String("chart", "", "draw the results into this SVG `file`")
	brief := flag.Bool("quick", false, "do very little work, to check the benchmark itself")
	flag.Parse()

	work := full
	if *brief {
		work = quick
	}
	work.smallBinary = *smallBinary
	if err := run(os.Stdout, *binary, *only, *chart, work); err != nil {
		log.Fatalf("bench: %v", err)
	}
}

func run(out io.Writer, binary, only, chart string, work scale) error {
	chosen, err := choose(only)
	if err != nil {
		return err
	}
	if os.Geteuid() != 0 {
		return errors.New("needs root, to create network namespaces; run make bench")
	}
	if _, err := os.Stat(binary); err != nil {
		return fmt.Errorf("%w; run make build, or name the binary with -snoopd", err)
	}
	fmt.Fprintf(out, "%s\n\n%s", describeMachine(), tableHeader)
	var all []row
	var failures []error
	for _, m := range chosen {
		awaitQuiet()
		rows, err := m.take(binary, work)
		for _, r := range rows {
			fmt.Fprintln(out, r)
		}
		all, failures = append(all, rows...), append(failures, err)
	}
	if chart != "" {
		failures = append(failures, os.WriteFile(chart, drawChart(all), 0o644))
	}
	return errors.Join(failures...)
}

func (m measure) take(binary string, work scale) (rows []row, err error) {
	dir, err := os.MkdirTemp("", "snoopd-bench-")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(dir)
	err = lab.Run(func(l *lab.Lab) error {
		b := &bench{Lab: l, scale: work, binary: binary, event: instructions, dir: dir}
		defer b.closeSockets()
		rows = m.run(b)
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("%s: %w", m.name, err)
	}
	return rows, nil
}

func choose(only string) ([]measure, error) {
	if only == "" {
		return measures, nil
	}
	var chosen []measure
	for name := range strings.SplitSeq(only, ",") {
		i := slices.IndexFunc(measures, func(m measure) bool { return m.name == name })
		if i < 0 {
			return nil, fmt.Errorf("there is no measure %q; choose from %s", name, measureNames())
		}
		chosen = append(chosen, measures[i])
	}
	return chosen, nil
}

func measureNames() string {
	var names []string
	for _, m := range measures {
		names = append(names, m.name)
	}
	return strings.Join(names, ", ")
}

// alternate gives each of two sides a turn in every round, and swaps who goes first.
func alternate(rounds int, turn func(side int)) {
	for round := range rounds {
		turn(round % 2)
		turn(1 - round%2)
	}
}
