package reconcile

import (
	"bytes"
	"errors"
	"time"

	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/internal/undo"
	"github.com/snoopd/snoopd/pkg/ports"
	"github.com/snoopd/snoopd/pkg/snoop"
)

const (
	maxEarlyFrames = 8192
	swapPause      = 100 * time.Millisecond
	// inheritanceLimit ends the wait for the rules, should some write keep failing.
	inheritanceLimit = 3 * time.Second
)

// inheritance carries a bridge over from a snoopd that has just ended. Its
// programs stay on the ports, with their rules, until this one's have the same.
type inheritance struct {
	// inheriting holds the ports that still have the predecessor's programs, and unasked those that are owed a query.
	inheriting, unasked set[int]
	swapped             bool
	swapTimer           timer
	// unbroken holds the ports whose every frame has been recalled, until the kernel has only this snoopd's entries.
	unbroken    set[int]
	early       []earlyFrames
	earlyFrames int
}

// earlyFrames came before the engine had resumed.
type earlyFrames struct {
	port   int
	frames []ports.Frame
}

func (r *Bridge) mayInherit(have *port) bool {
	return have.hooks == plan.NoHooks && r.Plan.Stage() == plan.Attaching && len(r.recallable) > 0 && !r.restoring && !r.Plan.WasObserved()
}

func (r *Bridge) inherit(index int, have *port) {
	have.hooks, have.busy = plan.BothHooks, true
	r.attaching++
	r.kernel.Inherit(index, r.recallable, func(attachment plan.Attachment, unbroken bool) {
		r.hooksChanged(index, have)
		if attachment == plan.Pending {
			return // the plan goes on asking for hooks
		}
		r.unasked.add(index)
		if r.inheriting.add(index); unbroken {
			r.unbroken.add(index)
		}
		r.attached(index, have, attachment, nil)
	})
}

func (r *Bridge) resume() {
	var lines undo.Text
	var err error
	if r.inherited && !r.Plan.WasObserved() {
		lines, err = r.checkpointFile.Open()
	}
	defer lines.Close()
	// The box's own frames are not kept, but the kernel lists its groups.
	box := r.inheriting[r.index] && len(r.unbroken) > 0
	unbroken := func(id snoop.PortID) bool { return r.unbroken[int(id)] || box && int(id) == r.index }
	if err = errors.Join(err, r.Plan.Engine.ResumeFrom(r.now, lines.Rewind, unbroken)); err != nil {
		r.log.Warn("cannot take over the listeners; asking them again", "error", err)
	}
	r.within(inheritanceLimit, nil, func() {
		r.swapPrograms()
		r.askInherited()
	})
}

func (r *Bridge) keepForLater(index int, frames []ports.Frame, lost uint64) {
	if r.earlyFrames += len(frames); lost > 0 || r.earlyFrames > maxEarlyFrames {
		delete(r.unbroken, index)
		return
	}
	kept := earlyFrames{port: index}
	for _, frame := range frames {
		kept.frames = append(kept.frames, ports.Frame{Data: bytes.Clone(frame.Data), Tag: frame.Tag})
	}
	r.early = append(r.early, kept)
}

func (r *Bridge) receiveEarlyFrames() {
	for _, kept := range r.early {
		r.Receive(kept.port, kept.frames, 0)
	}
	r.early = nil
}

func (r *Bridge) swapPrograms() {
	for index := range r.inheriting {
		r.setHooks(index, r.ports[index], plan.BothHooks)
		r.swapped = true
	}
}

// advanceInheritance is for when all else is through. It reports whether there was a further step to take.
func (r *Bridge) advanceInheritance() bool {
	switch {
	case len(r.inheriting) > 0 && r.options.OthersWait != nil && r.options.OthersWait():
		// Attaching holds the kernel's network lock for long, and they have only the grace to recall their frames.
		r.within(swapPause, &r.swapTimer, func() {})
	case len(r.inheriting) > 0:
		r.swapPrograms()
	case r.swapped:
		r.swapped = false
		r.read(&r.tableRead) // the kernel has been learning until now
		r.askInherited()
	default:
		return false
	}
	return true
}

// askInherited makes up for the frames that died with the predecessor. It waits until the
// answers are hidden, since on a multicast-to-unicast port the kernel would send each listener a second copy.
func (r *Bridge) askInherited() {
	if r.Plan.Stage() == plan.Snooping {
		for index := range r.unasked {
			r.Plan.Engine.Ask(r.now, snoop.PortID(index))
		}
	}
	r.unasked = nil
}

// forgetPredecessors is for when nothing of theirs is left in the kernel.
func (r *Bridge) forgetPredecessors() {
	if r.stalePrograms != nil {
		r.stalePrograms, r.recallable, r.unbroken, r.stateChanged = nil, nil, nil, true
		r.state.Programs, r.state.Recallable = r.kernel.ProgramIDs(), r.kernel.ProgramIDs()
	}
}
