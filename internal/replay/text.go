package replay

import (
	"bufio"
	"bytes"
	"cmp"
	"fmt"
	"io"
	"net/netip"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/snoopd/snoopd/internal/doctor"
	"github.com/snoopd/snoopd/internal/view"
	"github.com/snoopd/snoopd/pkg/snoop"
	"github.com/snoopd/snoopd/pkg/wire"
)

// The timeline's columns are fixed, since it is printed before its end is known.
const (
	timelineColumns = "%5s %9s  %-17s  "
	timelineIndent  = "                                      "
)

type textOutput struct {
	out   *bufio.Writer
	begun bool
}

func (o *textOutput) line(frame string, at time.Duration, port string, vlan uint16, text string) {
	if !o.begun {
		o.begun = true
		fmt.Fprintf(o.out, timelineColumns+"MESSAGE, or * its effect\n", "FRAME", "SECONDS", "PORT")
	}
	if vlan != 0 {
		text += fmt.Sprintf(" (VLAN %d)", vlan)
	}
	seconds := fmt.Sprintf("%d.%03d", at/time.Second, at%time.Second/time.Millisecond)
	prefix := fmt.Sprintf(timelineColumns, frame, seconds, cmp.Or(view.Text(port), "-"))
	if utf8.RuneCountInString(prefix) > 60 { // a long name leaves no room
		fmt.Fprintln(o.out, strings.TrimRight(prefix, " "))
		prefix = timelineIndent[2:]
	}
	doctor.Wrap(o.out, prefix, timelineIndent, text)
}

func (o *textOutput) message(m *message) {
	o.line(strconv.Itoa(m.frame), m.at, m.port, m.vlan, describeMessage(m))
}

func (o *textOutput) event(at time.Duration, port string, e *snoop.Event) {
	o.line("", at, port, e.VLAN, "* "+describeEvent(e))
}

func describeMessage(m *message) string {
	if m.copyOf != 0 {
		return fmt.Sprintf("copy of frame %d", m.copyOf)
	}
	protocol := "MRD"
	switch {
	case m.Version != 0:
		protocol = m.Version.Name(m.Family)
	case m.Type == wire.Hello:
		protocol = "PIM"
	case m.Type == wire.Query:
		protocol = m.Family.String()
	}
	text := fmt.Sprintf("%s %v from %v", protocol, m.Type, m.Source)
	var details []string
	switch {
	case m.err != nil:
		return fmt.Sprintf("INVALID %s: %v", text, m.err)
	case m.Group.IsValid():
		details = append(details, m.Group.String()+sourceList(" from", m.Sources))
	case m.Type == wire.Advertisement:
		details = append(details, "every "+view.Duration(m.AdvertisementInterval))
	case m.Type == wire.Hello && m.Holdtime == 0:
		details = append(details, "goodbye")
	}
	for i := range m.Records {
		details = append(details, describeRecord(&m.Records[i]))
	}
	if len(details) == 0 {
		return text
	}
	return text + " - " + strings.Join(details, ", ")
}

func describeRecord(r *wire.Record) string {
	group := r.Group.String()
	switch r.Type {
	case wire.ModeIsExclude:
		return group + sourceList(" not from", r.Sources)
	case wire.ChangeToExclude:
		return "join " + group + sourceList(" not from", r.Sources)
	case wire.ModeIsInclude, wire.ChangeToInclude:
		if len(r.Sources) == 0 {
			return "leave " + group
		}
		return group + sourceList(" only from", r.Sources)
	case wire.AllowNewSources:
		return "allow " + group + sourceList(" from", r.Sources)
	case wire.BlockOldSources:
		return "block " + group + sourceList(" from", r.Sources)
	}
	return fmt.Sprintf("%s in a record of unknown type %d", group, uint8(r.Type))
}

func sourceList(lead string, sources []netip.Addr) string {
	const most = 4
	if len(sources) == 0 {
		return ""
	}
	words := []string{lead}
	for _, source := range sources[:min(len(sources), most)] {
		words = append(words, source.String())
	}
	if len(sources) > most {
		words = append(words, fmt.Sprintf("and %d more", len(sources)-most))
	}
	return strings.Join(words, " ")
}

func describeEvent(e *snoop.Event) string {
	switch e.Kind {
	case snoop.Joined:
		return "joined " + e.Group.String()
	case snoop.Left:
		return "left " + e.Group.String()
	case snoop.Expired:
		return e.Group.String() + " expired"
	case snoop.Roamed:
		return e.MAC.String() + " moved here"
	case snoop.RouterFound:
		return fmt.Sprintf("%v router found, by %v", e.Family, e.Evidence)
	case snoop.RouterLost:
		return fmt.Sprintf("%v router lost", e.Family)
	case snoop.QuerierChanged:
		if !e.Address.IsValid() {
			return fmt.Sprintf("%v querier lost", e.Family)
		}
		return fmt.Sprintf("%v is the %s querier", e.Address, e.Version.Name(e.Family))
	case snoop.Refused:
		if e.Group.IsValid() {
			return fmt.Sprintf("ignored %v (%v)", e.Group, e.Reason)
		}
		return fmt.Sprintf("ignored (%v)", e.Reason)
	case snoop.LimitReached:
		return fmt.Sprintf("reached a safety limit (%v)", e.Reason)
	case snoop.Mismatch:
		return e.Address.String() + " advertises other timers than its peers"
	}
	return "back below the safety limit"
}

func (o *textOutput) end(r *result) error {
	if o.begun {
		fmt.Fprintln(o.out)
	}
	summary := fmt.Sprintf("%s in %s, with %s", counted(r.frames, "frame"), view.Duration(r.length), counted(r.messages, "message"))
	if r.invalid > 0 {
		summary += fmt.Sprintf(" (%d invalid)", r.invalid)
	}
	if r.messages == 0 && len(r.routers) == 0 {
		doctor.Wrap(o.out, "", "", summary+". Capture for at least 130 s, with a filter that passes IGMP and MLD.")
		return nil
	}
	doctor.Wrap(o.out, "", "", summary+". At the end:")
	err := cmp.Or(
		o.table("Memberships", func(w io.Writer) error { return view.MDB.WriteText(w, r.mdb) }),
		o.table("Router ports", func(w io.Writer) error { return view.Routers.WriteText(w, r.routers) }),
		o.table("Queriers", func(w io.Writer) error { return view.Queriers.WriteText(w, r.queriers) }),
	)
	fmt.Fprintln(o.out)
	if len(r.findings) == 0 {
		fmt.Fprintln(o.out, "No problems found.")
	}
	return cmp.Or(err, doctor.WriteText(o.out, r.findings))
}

// table puts a title in place of the line that would name the bridge.
func (o *textOutput) table(title string, write func(io.Writer) error) error {
	var table bytes.Buffer
	err := write(&table)
	fmt.Fprintln(o.out)
	if _, rows, _ := bytes.Cut(table.Bytes(), []byte("\n")); len(rows) > 0 {
		fmt.Fprintf(o.out, "%s\n%s", title, rows)
	} else {
		_, _ = table.WriteTo(o.out)
	}
	return err
}
