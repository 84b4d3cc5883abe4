package report

import (
	"bufio"
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/snoopd/snoopd/internal/doctor"
	"github.com/snoopd/snoopd/internal/names"
	"github.com/snoopd/snoopd/internal/view"
)

const folder = "snoopd-report/"

type part struct {
	name, about string
	data        []byte
}

// Write writes the report as a gzipped tar file, and returns what that holds, in words.
// Stations get their names from the directory unless the report is anonymized.
func (r *Report) Write(w io.Writer, directory *names.Directory) (contents string, err error) {
	if r.anonymized {
		directory = nil
	}
	parts, err := r.parts(directory)
	if err != nil {
		return "", err
	}
	contents = r.contents(parts)
	readme := fmt.Sprintf("A report of snoopd, made at %s.\n\n%s", r.time.UTC().Format(time.RFC3339), contents)
	// A failed write makes Close fail too.
	out := newGzipWriter(w)
	for _, p := range append([]part{{name: "README.txt", data: []byte(readme)}}, parts...) {
		_, _ = out.Write(tarHeader(folder+p.name, len(p.data), r.time))
		_, _ = out.Write(p.data)
		_, _ = out.Write(make([]byte, -len(p.data)&(tarBlock-1)))
	}
	_, _ = out.Write(make([]byte, 2*tarBlock))
	return contents, out.Close()
}

func (r *Report) parts(directory *names.Directory) ([]part, error) {
	var parts []part
	add := func(name, about string, data []byte) {
		if len(data) > 0 {
			parts = append(parts, part{name, about, data})
		}
	}
	var tables, findings bytes.Buffer
	s := &r.state
	s.Findings = r.findings.Findings
	if len(s.Ports) > 0 {
		writeTable(&tables, view.MDB, s.MDB, directory)
		writeTable(&tables, view.Routers, s.Routers, directory)
		writeTable(&tables, view.Queriers, s.Queriers, directory)
		writeTable(&tables, view.Hosts, s.Hosts, directory)
		writeTable(&tables, view.Ports, s.Ports, directory)
		writeTable(&tables, view.Counters, s.Counters, directory)
	}
	_ = r.findings.WriteText(&findings) // a Buffer takes everything
	encoded, err := json.Marshal(s)

	add("system.txt", "the versions of snoopd, the kernel and the system", []byte(r.system))
	add("configuration.txt", "the configuration file, as it is now", r.daemon.Configuration)
	add("topology.txt", "the topology: every bridge, its ports, VLANs and addresses", []byte(r.topology))
	add("kernel.txt", "the kernel's multicast settings and tables", []byte(r.kernelMDB))
	add("tables.txt", "the tables of snoopd show", tables.Bytes())
	add("findings.txt", "the findings of snoopd doctor", findings.Bytes())
	add("state.json", "the status, tables and findings, for scripts", encoded)
	if r.daemon.Version != "" {
		add("control.pcapng", fmt.Sprintf("a capture of the last control messages (%d); no streams", len(r.daemon.Frames)), capture(r.daemon.Frames))
	}
	return parts, err
}

func writeTable[R view.Row](out *bytes.Buffer, t *view.Table[R], rows []R, directory *names.Directory) {
	t.Sort(rows)
	view.NameAll(rows, directory)
	out.WriteString("$ snoopd show " + t.Name + "\n")
	_ = t.WriteText(out, rows)
	out.WriteString("\n")
}

func (r *Report) contents(parts []part) string {
	var text strings.Builder
	out := bufio.NewWriter(&text)
	fmt.Fprintln(out, "It holds:")
	for _, p := range parts {
		fmt.Fprintf(out, "  %-18s %s\n", p.name, p.about)
	}
	if len(r.gaps) > 0 {
		fmt.Fprintln(out, "It lacks:")
	}
	for _, gap := range r.gaps {
		doctor.Wrap(out, "  ", "    ", gap)
	}
	privacy := "It shows IP and MAC addresses, the names of hosts and interfaces, and who has joined which group. " +
		"With --anonymize, the addresses and names are replaced."
	if r.anonymized {
		privacy = "Addresses and interface names are replaced, alike in every part. Host names and comments are left out. " +
			"Well-known groups, the start of each address, VLAN IDs and times remain."
	}
	doctor.Wrap(out, "", "", privacy)
	_ = out.Flush() // a Builder takes everything
	return text.String()
}

const tarBlock = 512

// tarHeader is the ustar header of a file that only its owner may read. The small build has no room for archive/tar.
func tarHeader(name string, size int, modified time.Time) []byte {
	const modeAt, checksumAt, magicAt = 100, 148, 257
	header := make([]byte, tarBlock)
	copy(header, name)
	// The mode, owner, group, size and time, a blank checksum, and the type of a regular file.
	copy(header[modeAt:], fmt.Sprintf("0000600\x000000000\x000000000\x00%011o\x00%011o\x00        0", size, max(modified.Unix(), 0)))
	copy(header[magicAt:], "ustar\x0000")
	sum := 0
	for _, b := range header {
		sum += int(b)
	}
	copy(header[checksumAt:], fmt.Sprintf("%06o\x00", sum))
	return header
}
