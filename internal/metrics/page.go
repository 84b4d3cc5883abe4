package metrics

import (
	"bytes"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/snoopd/snoopd/internal/view"
)

// maxSeries bounds each metric, however many ports, VLANs and groups there are.
const maxSeries = 2048

// metric is a family of series. It is a counter if its name ends in _total.
type metric struct {
	name, help string
	// values is keyed by the text of the labels.
	values map[string]uint64
	// omitted counts the series that were left out before they were added.
	omitted int
}

// page gathers metrics for Prometheus's text format.
type page struct{ metrics []*metric }

func (p *page) metric(name, help string) *metric {
	m := &metric{name: "snoopd_" + name, help: help, values: map[string]uint64{}}
	p.metrics = append(p.metrics, m)
	return m
}

func (m *metric) add(labels string, value uint64) { m.values[labels] += value }

// raise makes a series 1 if the condition holds for any of its calls, and else 0.
func (m *metric) raise(labels string, condition bool) {
	if m.add(labels, 0); condition {
		m.values[labels] = 1
	}
}

// labels takes names and values in turn. What is not printable UTF-8 is escaped as in the tables.
func labels(pairs ...string) string {
	var text []byte
	for i := 0; i < len(pairs); i += 2 {
		value := strings.ReplaceAll(strings.ReplaceAll(view.Text(pairs[i+1]), `\`, `\\`), `"`, `\"`)
		text = append(text, ","+pairs[i]+`="`+value+`"`...)
	}
	return string(text[1:])
}

// bytes keeps the first series of each metric, so that every scrape has the same ones.
func (p *page) bytes() []byte {
	var out bytes.Buffer
	omitted := p.metric("series_omitted", "Series left out of a metric that has more than "+strconv.Itoa(maxSeries)+".")
	for _, m := range p.metrics {
		if len(m.values) == 0 {
			continue
		}
		series := slices.Sorted(maps.Keys(m.values))
		if excess := m.omitted + max(0, len(series)-maxSeries); excess > 0 {
			omitted.add(labels("metric", m.name), uint64(excess))
		}
		kind := "gauge"
		if strings.HasSuffix(m.name, "_total") {
			kind = "counter"
		}
		fmt.Fprintf(&out, "# HELP %s %s\n# TYPE %[1]s %[3]s\n", m.name, m.help, kind)
		for _, key := range series[:min(len(series), maxSeries)] {
			fmt.Fprintf(&out, "%s %d\n", strings.TrimSuffix(m.name+"{"+key+"}", "{}"), m.values[key])
		}
	}
	return out.Bytes()
}
