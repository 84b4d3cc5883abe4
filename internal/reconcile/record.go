package reconcile

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"sort"

	"github.com/snoopd/snoopd/internal/sorted"
	"github.com/snoopd/snoopd/internal/undo"
	"github.com/snoopd/snoopd/pkg/wire"
)

// record is what a later snoopd needs to undo this one's changes.
type record struct {
	state *undo.State
	// inherited tells that an earlier snoopd left the state.
	inherited bool
	// stateChanged tells that the file lists more than it need, or lacks what can wait for the end of the step.
	stateChanged bool
	// stalePrograms are those of earlier snoopds, and recallable those of them that keep missed frames.
	stalePrograms, recallable []uint32

	journal *undo.Journal
	// stranded tells that a stop could not delete all entries, so that the journal has to stay.
	stranded bool
}

// openState takes over a predecessor's state, or records the bridge as it is.
func (r *Bridge) openState() error {
	files, name := r.options.Files, r.Plan.Topology().Name
	found, err := undo.ReadState(files, name)
	if errors.Is(err, undo.ErrUnusable) {
		file := undo.StateFile(name)
		r.log.Warn("the state file is damaged and was set aside; a stop will restore the settings as they are now",
			"file", file, "kept", file+".damaged", "error", errors.Join(err, files.Rename(file, file+".damaged")))
	} else if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("read the state of %s: %w", name, err)
	}
	r.inherited = err == nil && found.Index == r.index && found.Namespace == r.options.Namespace
	if !r.inherited {
		found = &undo.State{Version: undo.Version, Namespace: r.options.Namespace, Index: r.index, Settings: undo.Save(r.current[0])}
	}
	if r.ownMACs, err = undo.ReadMACs(files, name, r.index); err != nil {
		return fmt.Errorf("read the state of %s: %w", name, err)
	}
	r.stalePrograms, r.recallable = found.Programs, found.Recallable
	found.Programs, found.Recallable = slices.Concat(found.Programs, r.kernel.ProgramIDs()), slices.Concat(found.Recallable, r.kernel.ProgramIDs())
	if err := found.Write(files, name); err != nil {
		return fmt.Errorf("save the state of %s: %w (--run-dir must be writable)", name, err)
	}
	if r.state = found; r.canReplace {
		return nil
	}
	r.journal, err = undo.OpenJournal(files, name, r.index)
	return err
}

// saveState carries on after a failure, since a stream matters more than a tidy crash.
func (r *Bridge) saveState() {
	r.stateChanged, r.state.RouterModes = r.uncommitted, r.state.RouterModes[:0]
	for at, have := range r.portVLANs {
		want, _ := r.Plan.Forwarding(at)
		// The write that restores its mode may still be in the batch.
		// The box's mode is changed and restored at each renewal.
		kept := have.recorded && (r.uncommitted || at.Port == r.index && !r.stopping)
		if have.recorded = kept || have.mode != want.Base || want.Mode != want.Base || have.unsure; have.recorded {
			r.state.RouterModes = append(r.state.RouterModes, undo.RouterMode{
				Port: at.Port, VLAN: at.VLAN, Base: want.Base, RouterIPv4: want.Router[wire.IPv4], RouterIPv6: want.Router[wire.IPv6],
			})
		}
	}
	sort.Slice(r.state.RouterModes, func(i, j int) bool {
		a, b := &r.state.RouterModes[i], &r.state.RouterModes[j]
		return cmp.Or(a.Port-b.Port, int(a.VLAN)-int(b.VLAN)) < 0
	})
	r.state.JoinedVLANs, r.state.ChipPorts = sorted.Keys(r.mayJoin), r.Plan.ProvenChipPorts()
	err := r.state.Write(r.options.Files, r.Plan.Topology().Name)
	if !r.stopping {
		r.check("cannot save the state, so a crash would leave the bridge as it is now", err, func() { r.stateChanged = true })
	}
}

func (r *Bridge) removeState() error {
	name := r.Plan.Topology().Name
	if err := cmp.Or(r.checkpointFile.Remove(), r.forgetMACs()); err != nil {
		return err
	}
	if !r.stranded {
		if err := r.options.Files.Remove(undo.JournalFile(name)); err != nil {
			return err
		}
	}
	return r.options.Files.Remove(undo.StateFile(name))
}
