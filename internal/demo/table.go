package demo

import (
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/snoopd/snoopd/internal/lab"
)

const introduction = `A Linux bridge and four hosts, in private network namespaces:

    camera ---- br0 --+-- tv
                      +-- phone
                      +-- router

After each event the camera sends %d packets each to %v and %v.
The table counts those that arrive behind each port.

`

// A row is 79 columns wide: 32 for the event, 8 for the time and 13 for each port.
const rowStart = "%-32s%8s"

func printHeader(out io.Writer, receivers []*lab.Host) {
	fmt.Fprintf(out, introduction, packets, groups[0], groups[1])
	names, families := fmt.Sprintf(rowStart, "", ""), fmt.Sprintf(rowStart, "EVENT", "TOOK")
	for _, host := range receivers {
		names += fmt.Sprintf("%13s", strings.ToUpper(host.Name))
		families += "    IPv4 IPv6"
	}
	fmt.Fprintf(out, "%s\n%s\n", names, families)
}

func printRow(out io.Writer, title string, took time.Duration, counts [][]int) {
	fmt.Fprintf(out, rowStart, title, fmt.Sprintf("%.1f s", took.Seconds()))
	for i := range counts[0] {
		fmt.Fprintf(out, "%8d%5d", counts[0][i], counts[1][i])
	}
	fmt.Fprintln(out)
}

func printFooter(out io.Writer) {
	fmt.Fprintln(out, "\nEvery count is right. On a bridge of your own: sudo snoopd run br0")
}
