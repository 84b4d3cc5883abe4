package main

import (
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
)

// never is the sample for something that did not happen in the time allowed.
var never = math.Inf(1)

// samples holds one figure for each round.
type samples []float64

func (s samples) quantile(q float64) float64 {
	return slices.Sorted(slices.Values(s))[int(math.Round(q*float64(len(s)-1)))]
}

func (s samples) median() float64 { return s.quantile(0.5) }

// confidence gives the median, and two samples between which the true one lies with a probability of about 95 %.
// That takes six samples or more, and no assumption about their distribution.
func (s samples) confidence() string {
	n, ordered := float64(len(s)), slices.Sorted(slices.Values(s))
	if n < 6 {
		return summary(s, figure)
	}
	outside := max(int(math.Round(n/2-0.98*math.Sqrt(n)))-1, 0)
	return fmt.Sprintf("%s (%s to %s)", figure(s.median()), figure(ordered[outside]), figure(ordered[len(s)-1-outside]))
}

// over divides round by round, which cancels the machine's slow changes of speed.
func (s samples) over(base samples) samples {
	ratios := make(samples, len(s))
	for i := range s {
		ratios[i] = s[i] / base[i]
	}
	return ratios
}

// The two sides of a comparison.
const (
	kernel = iota
	snoopd
)

// A row is one line of the results.
type row struct {
	name string
	unit unit
	// sides has no samples for the kernel where it has nothing to compare.
	sides [2]samples
	// ratios, if set, are independent of each other, and give the ratio a confidence interval.
	ratios samples
	// label, if set, puts the row into the chart: among the rates if isRate, and else among the times.
	label  string
	isRate bool
	// skipped says why the machine cannot take the measure.
	skipped string
}

const tableHeader = "| Measure | Kernel | snoopd | Ratio |\n| --- | --- | --- | --- |\n"

func (r row) String() string {
	if r.skipped != "" {
		return "| " + r.name + " |  | skipped: " + r.skipped + " |  |"
	}
	var ratio string
	if len(r.ratios) > 0 {
		ratio = r.ratios.confidence()
	} else if base := r.sides[kernel]; len(base) == len(r.sides[snoopd]) && base.median() != never {
		ratio = summary(r.sides[snoopd].over(base), figure)
	}
	cells := []string{r.name, summary(r.sides[kernel], r.unit), summary(r.sides[snoopd], r.unit), ratio}
	return "| " + strings.Join(cells, " | ") + " |"
}

// summary gives the median and, as its spread, half the distance between the
// quartiles; of fewer than five samples, half their range.
func summary(s samples, u unit) string {
	if len(s) == 0 {
		return ""
	}
	median, tail := s.median(), 0.25
	if len(s) < 5 {
		tail = 0
	}
	switch spread := (s.quantile(1-tail) - s.quantile(tail)) / 2 / median; {
	case median == never:
		return "never"
	case len(s) == 1, math.IsNaN(spread), math.IsInf(spread, 0):
		return u(median)
	default:
		return fmt.Sprintf("%s ±%.0f%%", u(median), 100*spread)
	}
}

// A unit writes a figure.
type unit func(float64) string

// figure rounds to three significant digits.
func figure(v float64) string {
	rounded, _ := strconv.ParseFloat(strconv.FormatFloat(v, 'e', 2, 64), 64)
	return strconv.FormatFloat(rounded, 'f', -1, 64)
}

// scaled writes a figure with the largest of the names that fits; each is a thousand times the one before.
func scaled(v float64, names ...string) string {
	for len(names) > 1 && v >= 999.5 {
		v, names = v/1000, names[1:]
	}
	return figure(v) + names[0]
}

func seconds(v float64) string        { return scaled(v*1e9, " ns", " µs", " ms", " s") }
func size(v float64) string           { return scaled(v, " B", " kB", " MB") }
func perSecond(v float64) string      { return scaled(v, "/s", " k/s", " M/s") }
func bytesPerSecond(v float64) string { return scaled(v, " B/s", " kB/s", " MB/s", " GB/s") }
func percent(v float64) string        { return figure(100*v) + " %" }

// thousands writes a count with commas.
func thousands(n int) string {
	if n < 1000 {
		return strconv.Itoa(n)
	}
	return fmt.Sprintf("%s,%03d", thousands(n/1000), n%1000)
}
