package replay

import (
	"bufio"
	"encoding/json"
	"fmt"
	"net/netip"
	"time"

	"github.com/snoopd/snoopd/pkg/snoop"
)

// jsonMessage's names are a promise to scripts: add to them, never rename.
type jsonMessage struct {
	Frame   int          `json:"frame"`
	Seconds float64      `json:"seconds"`
	Port    string       `json:"port"`
	VLAN    uint16       `json:"vlan"`
	Type    string       `json:"type"`
	Version string       `json:"version,omitempty"`
	Address netip.Addr   `json:"address"`
	Groups  []netip.Addr `json:"groups"`
	CopyOf  int          `json:"copy_of,omitempty"`
	Error   string       `json:"error,omitempty"`
}

// jsonOutput prints one object of arrays, with a line for each item.
type jsonOutput struct {
	out *bufio.Writer
	// items counts those of the open array.
	items int
	err   error
}

const jsonStart = `{"messages": [`

func (o *jsonOutput) message(m *message) {
	j := jsonMessage{
		Frame: m.frame, Seconds: m.at.Seconds(), Port: m.port, VLAN: m.vlan, Type: m.Type.String(),
		Address: m.Source, Groups: make([]netip.Addr, 0, 1+len(m.Records)), CopyOf: m.copyOf,
	}
	if m.Version != 0 {
		j.Version = m.Version.Name(m.Family)
	}
	if m.Group.IsValid() {
		j.Groups = append(j.Groups, m.Group)
	}
	for _, record := range m.Records {
		j.Groups = append(j.Groups, record.Group)
	}
	if m.err != nil {
		j.Error = m.err.Error()
	}
	if o.items == 0 {
		fmt.Fprint(o.out, jsonStart)
	}
	o.item(&j)
}

func (*jsonOutput) event(time.Duration, string, *snoop.Event) {}

func (o *jsonOutput) item(value any) {
	encoded, err := json.Marshal(value)
	if err != nil {
		o.err = err
	}
	if o.items++; o.items > 1 {
		_ = o.out.WriteByte(',')
	}
	fmt.Fprintf(o.out, "\n  %s", encoded)
}

func (o *jsonOutput) closeArray() {
	if o.items > 0 {
		_ = o.out.WriteByte('\n')
	}
	_ = o.out.WriteByte(']')
	o.items = 0
}

func writeArray[T any](o *jsonOutput, name string, items []T) {
	fmt.Fprintf(o.out, ",\n%q: [", name)
	for i := range items {
		o.item(&items[i])
	}
	o.closeArray()
}

func (o *jsonOutput) end(r *result) error {
	if o.items == 0 {
		fmt.Fprint(o.out, jsonStart)
	}
	o.closeArray()
	writeArray(o, "mdb", r.mdb)
	writeArray(o, "routers", r.routers)
	writeArray(o, "queriers", r.queriers)
	writeArray(o, "findings", r.findings)
	writeArray(o, "warnings", r.warnings)
	fmt.Fprintln(o.out, "}")
	return o.err
}
