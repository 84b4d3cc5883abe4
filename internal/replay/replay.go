// Package replay runs a capture file through the engine, on the capture's own clock.
package replay

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/snoopd/snoopd/internal/config"
	"github.com/snoopd/snoopd/internal/doctor"
	"github.com/snoopd/snoopd/internal/view"
	"github.com/snoopd/snoopd/pkg/snoop"
	"github.com/snoopd/snoopd/pkg/wire"
)

// maxMemberships bounds the memory of a replay.
const maxMemberships = 1 << 17

// Options choose what is printed and what a port is.
type Options struct {
	JSON bool
	// Summary leaves out the timeline, or in JSON the messages.
	Summary bool
	// ByMAC takes each source MAC for a port even if the file names its interfaces.
	ByMAC bool
	// Bridge picks one from the capture of a report.
	Bridge string
}

// An output prints the timeline as it unfolds, so that its length costs no memory.
type output interface {
	message(m *message)
	event(at time.Duration, port string, e *snoop.Event)
	end(r *result) error
}

// message is a control message of the capture.
type message struct {
	*wire.Message
	frame int
	at    time.Duration
	port  string
	vlan  uint16
	// copyOf is the frame that it repeats on another interface, or zero.
	copyOf int
	err    error
}

// result is how the network stood at the end.
type result struct {
	frames, messages, invalid int
	length                    time.Duration

	mdb      []view.Membership
	routers  []view.Router
	queriers []view.Querier
	findings []doctor.Finding
	warnings []string
}

type membershipKey struct {
	port  snoop.PortID
	group netip.Addr
}

type replayer struct {
	options Options
	out     output
	engine  *snoop.Engine
	clock   clock
	ports   map[portKey]snoop.PortID
	names   []string // by PortID, from 1
	copies  copies
	// guesses are memberships that the engine assumes while it awaits answers to a query, which nobody hears.
	guesses  map[membershipKey]bool
	reported map[doctor.Domain]bool
	// bridges are the first few that a report's capture names.
	bridges []string
	picked  bool

	frame   frame
	message wire.Message
	result
	snapped, foreign int
	foreignType      uint16
	crowded, full    bool
}

var (
	epoch        = time.Unix(0, 0)
	errSourceMAC = fmt.Errorf("%w: the source MAC address is a group", wire.ErrMalformed)
)

// Run prints the timeline of a capture, its final tables and the doctor's
// findings. Damage after the file's header ends the replay early with a
// warning. An error about the input speaks of it as "it".
func Run(in io.Reader, w io.Writer, options Options) (warnings []string, err error) {
	out := bufio.NewWriter(w)
	capture, err := open(flushingReader{in, out})
	if err != nil {
		return nil, err
	}
	r := newReplayer(out, options)
	for err == nil {
		var p packet
		if p, err = capture.next(); err == nil {
			r.handle(&p)
		}
	}
	if r.foreign > 0 && r.foreign == r.frames {
		return nil, errLinkType(r.foreignType)
	}
	if err := out.Flush(); err != nil {
		return nil, err
	}
	r.warn(err)
	r.conclude()
	if err := r.out.end(&r.result); err != nil {
		return nil, err
	}
	return r.warnings, out.Flush()
}

// flushingReader keeps the timeline of a live pipe current, and stops when nobody reads it.
type flushingReader struct {
	in  io.Reader
	out *bufio.Writer
}

func (f flushingReader) Read(p []byte) (int, error) {
	if err := f.out.Flush(); err != nil {
		return 0, err
	}
	return f.in.Read(p)
}

func newReplayer(out *bufio.Writer, options Options) *replayer {
	// The engine's frames go nowhere, so it must not count on being the querier.
	settings := config.Defaults()
	settings.Querier, settings.Advertise, settings.MaxGroups = snoop.QuerierOff, snoop.AdvertiseOff, maxMemberships
	r := &replayer{
		options: options, out: &textOutput{out: out}, engine: snoop.New(epoch, settings, rand.New(rand.NewPCG(1, 1))),
		ports: map[portKey]snoop.PortID{}, guesses: map[membershipKey]bool{}, reported: map[doctor.Domain]bool{},
	}
	if options.JSON {
		r.out = &jsonOutput{out: out}
	}
	return r
}

func (r *replayer) now() time.Time { return epoch.Add(r.clock.elapsed) }

func (r *replayer) handle(p *packet) {
	r.frames++
	r.clock.see(p.time)
	r.runTimers()
	if !knownLinkType(p.linkType) {
		r.foreign, r.foreignType = r.foreign+1, p.linkType
		return
	}
	if !r.picks(p.bridge) || !r.frame.load(p) {
		return
	}
	err := r.message.Parse(r.frame.data)
	if errors.Is(err, wire.ErrNotControl) {
		return
	}
	if err == nil && r.message.SourceMAC[0]&1 != 0 {
		err = errSourceMAC
	}
	m := message{Message: &r.message, frame: r.frames, at: r.clock.elapsed, port: r.portName(p), vlan: r.frame.vlan, copyOf: r.original(p), err: err}
	// A DVMRP probe is routing, and shows only as the router that it reveals.
	if m.Type != wire.DVMRPProbe {
		r.list(&m, p.snapped)
	}
	if err != nil || m.copyOf != 0 {
		return
	}
	if m.Type == wire.Report {
		r.reported[doctor.Domain{VLAN: m.vlan, Family: m.Family}] = true
	}
	r.engine.Receive(r.now(), snoop.Frame{Port: r.port(portKey{m.port, m.vlan}), VLAN: m.vlan, Data: r.frame.data})
	r.tellEvents(m.at)
}

func (r *replayer) picks(bridge string) bool {
	const mostNamed = 8
	if bridge != "" && len(r.bridges) < mostNamed && !slices.Contains(r.bridges, bridge) {
		r.bridges = append(r.bridges, bridge)
	}
	wanted := r.options.Bridge == "" || r.options.Bridge == bridge
	r.picked = r.picked || wanted
	return wanted
}

func (r *replayer) list(m *message, snapped bool) {
	r.messages++
	if m.err != nil {
		r.invalid++
		if snapped {
			r.snapped++
		}
	}
	if !r.options.Summary {
		r.out.message(m)
	}
}

// runTimers goes from one deadline to the next, so that each event has its own
// time. An engine that does not query runs out of timers, however long the gap.
func (r *replayer) runTimers() {
	for {
		deadline, ok := r.engine.Deadline()
		if !ok || deadline.After(r.now()) {
			return
		}
		r.engine.Advance(deadline)
		r.tellEvents(deadline.Sub(epoch))
	}
}

func (r *replayer) tellEvents(at time.Duration) {
	actions := r.engine.Flush()
	// The engine tells of simultaneous changes in no fixed order.
	slices.SortStableFunc(actions.Events, compareEvents)
	lostRouter := false
	for i := range actions.Events {
		e := &actions.Events[i]
		key := membershipKey{e.Port, e.Group}
		guessed := r.guesses[key]
		delete(r.guesses, key)
		lostRouter = lostRouter || e.Kind == snoop.RouterLost
		r.full = r.full || e.Reason == snoop.DropMaxGroups
		if !r.options.Summary && e.Port < firstSink && (!guessed || e.Kind != snoop.Expired) {
			r.out.event(at, r.nameOf(e.Port), e)
		}
	}
	if !lostRouter {
		return
	}
	for _, entry := range actions.Entries {
		if m, ok := r.engine.Lookup(entry.Port, entry.VLAN, entry.Group); ok && m.Adopted {
			r.guesses[membershipKey{entry.Port, entry.Group}] = true
		}
	}
}

func compareEvents(a, b snoop.Event) int {
	return cmp.Or(cmp.Compare(a.VLAN, b.VLAN), cmp.Compare(a.Family, b.Family), a.Group.Compare(b.Group),
		cmp.Compare(a.Kind, b.Kind), cmp.Compare(a.Port, b.Port), a.Address.Compare(b.Address))
}

// warn takes the error that ended the reading.
func (r *replayer) warn(end error) {
	addIf := func(condition bool, format string, args ...any) {
		if condition {
			r.warnings = append(r.warnings, fmt.Sprintf(format, args...))
		}
	}
	cut := errors.Is(end, io.ErrUnexpectedEOF)
	addIf(cut, "the file is cut short (truncated) after frame %d", r.frames)
	addIf(!cut && !errors.Is(end, io.EOF), "the file cannot be read past frame %d: %v", r.frames, end)
	addIf(r.foreign > 0, "skipped %s of link type %d", counted(r.foreign, "frame"), r.foreignType)
	addIf(r.snapped > 0, "the snapshot length cut off %s; capture with -s 0", counted(r.snapped, "message"))
	addIf(r.clock.setbacks > 0, "the timestamps jump back %s; the replay carries on as if no time had passed there", counted(r.clock.setbacks, "time"))
	addIf(r.clock.elapsed == maxElapsed, "the timestamps span more than 200 years; the clock stops there")
	addIf(r.options.Bridge == "" && len(r.bridges) > 1, "the frames of several bridges are replayed as one; pick one with --bridge, such as %s",
		strings.Join(r.bridges, ", "))
	addIf(r.options.Bridge != "" && !r.picked, "no frame is from a bridge named %s; only the capture of a report names bridges", r.options.Bridge)
	addIf(r.crowded, "ports after the first %d are shown together as %s", maxPorts, sharedPort)
	addIf(r.full, "joins past %d memberships were ignored", maxMemberships)
}

func (r *replayer) conclude() {
	r.engine.Advance(r.now())
	r.length = r.clock.elapsed
	b := &view.Bridge{Engine: r.engine, Now: r.now(), PortName: r.nameOf}
	for m := range view.MDB.Rows(b, view.Filter{}) {
		if !m.Adopted || m.Listeners > 0 {
			r.mdb = append(r.mdb, m)
		}
	}
	for router := range view.Routers.Rows(b, view.Filter{}) {
		if router.Evidence != snoop.EvidenceStatic.String() { // which only a sink has
			r.routers = append(r.routers, router)
		}
	}
	r.queriers = slices.Collect(view.Queriers.Rows(b, view.Filter{}))
	view.NameAll(r.mdb, nil) // this box's files do not know the capture's stations
	view.MDB.Sort(r.mdb)
	view.Routers.Sort(r.routers)
	view.Queriers.Sort(r.queriers)
	r.findings = doctor.ExamineCapture(b, doctor.Capture{Length: r.length, Reported: r.reported})
}

func counted(n int, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}
