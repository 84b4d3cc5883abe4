package main

import (
	"bytes"
	"fmt"
	"html"
	"math"
)

// The chart's layout, in pixels.
const (
	chartWidth = 760
	plotLeft   = 220
	plotWidth  = 440
	barHeight  = 13
	rowHeight  = 38
)

var (
	sideNames   = [2]string{kernel: "kernel", snoopd: "snoopd"}
	sideColours = [2]string{kernel: "#8c959f", snoopd: "#0969da"}
)

// A panel is a set of bars on one axis.
type panel struct {
	title string
	ticks []float64
	unit  unit
	// position maps a figure onto the axis, from 0 to 1.
	position func(float64) float64
	// relative draws each bar as a share of the kernel's.
	relative bool
}

var (
	timePanel = panel{
		title: "Time, on a logarithmic scale: shorter is better", unit: seconds,
		ticks:    []float64{1e-5, 1e-4, 1e-3, 1e-2, 1e-1, 1, 10},
		position: func(v float64) float64 { return (math.Log10(v) + 5) / 6 },
	}
	ratePanel = panel{
		title: "Small packets a second, against the kernel: longer is better", unit: percent, relative: true,
		ticks:    []float64{0, 0.25, 0.5, 0.75, 1},
		position: func(v float64) float64 { return v },
	}
)

type chart struct {
	bytes.Buffer
	y int
}

// drawChart returns an SVG image of the rows that have a label.
func drawChart(rows []row) []byte {
	var times, rates []row
	for _, r := range rows {
		switch {
		case r.label == "":
		case r.isRate:
			rates = append(rates, r)
		default:
			times = append(times, r)
		}
	}
	c := &chart{y: 12}
	for side, name := range sideNames {
		x := plotLeft + 90*side
		c.bar(x, c.y, barHeight, side)
		c.text(x+barHeight+5, c.y+barHeight-2, "", name)
	}
	c.y += barHeight
	c.panel(timePanel, times)
	c.panel(ratePanel, rates)
	return fmt.Appendf(nil, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" viewBox="0 0 %[1]d %[2]d" font-family="sans-serif" font-size="12" fill="#1f2328">
<title>snoopd beside the kernel's own snooping</title>
<rect width="100%%" height="100%%" fill="#fff"/>
%s</svg>
`, chartWidth, c.y+12, c.String())
}

func (c *chart) panel(p panel, rows []row) {
	if len(rows) == 0 {
		return
	}
	length := func(v float64) int { return int(plotWidth * min(max(p.position(v), 0.005), 1.05)) }
	c.y += 28
	c.text(plotLeft, c.y, ` font-weight="bold"`, p.title)
	c.y += 10
	bottom := c.y + len(rows)*rowHeight
	for _, tick := range p.ticks {
		x := plotLeft + int(math.Round(plotWidth*p.position(tick)))
		fmt.Fprintf(c, `<path d="M%d %dV%d" stroke="#d8dee4"/>`+"\n", x, c.y, bottom)
		c.text(x, bottom+14, ` text-anchor="middle" fill="#59636e"`, p.unit(tick))
	}
	for _, r := range rows {
		c.text(plotLeft-10, c.y+rowHeight/2+4, ` text-anchor="end"`, r.label)
		for side, s := range r.sides {
			y, text := c.y+5+side*(barHeight+2), "never"
			if s.median() != never {
				text = r.unit(s.median())
			}
			if p.relative {
				s = s.over(r.sides[kernel])
			}
			c.bar(plotLeft, y, length(s.median()), side)
			c.text(plotLeft+length(s.median())+5, y+barHeight-2, "", text)
		}
		c.y += rowHeight
	}
	c.y += 14
}

func (c *chart) bar(x, y, width, side int) {
	fmt.Fprintf(c, `<rect x="%d" y="%d" width="%d" height="%d" fill="%s"/>`+"\n", x, y, width, barHeight, sideColours[side])
}

func (c *chart) text(x, y int, attributes, text string) {
	fmt.Fprintf(c, `<text x="%d" y="%d"%s>%s</text>`+"\n", x, y, attributes, html.EscapeString(text))
}
