package reconcile

import (
	"iter"
	"slices"

	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/internal/undo"
	"github.com/snoopd/snoopd/pkg/snoop"
)

// checkpoint keeps what the engine has learned for the next snoopd.
type checkpoint struct {
	checkpointFile *undo.Checkpoint
	// rewriting yields the rest of a whole checkpoint.
	rewriting  func() ([]byte, bool)
	endRewrite func()
	part       []byte
}

// saveUnlessJoins comes before the writes, so that a crash cannot bring back what has ended. Plain joins do not
// wait for the file, and it returns their lines: one that a crash loses here is asked for, like one in the socket.
func (r *Bridge) saveUnlessJoins(actions *snoop.Actions) (unsaved []byte) {
	plain := r.started && len(actions.Entries) > 0 && len(actions.Floods) == 0
	if plain && !slices.ContainsFunc(actions.Entries, func(e snoop.Entry) bool { return !e.New }) {
		return actions.Checkpoint
	}
	r.saveCheckpoint(actions.Checkpoint)
	return nil
}

func (r *Bridge) saveCheckpoint(lines []byte) {
	switch {
	case r.Plan.Stage() != plan.Snooping:
	case r.checkpointFile.Begun():
		r.checkSaved(r.checkpointFile.Add(lines))
	default:
		// The lines may be only the first few, and the predecessor's must give way to a whole checkpoint.
		r.checkSaved(r.checkpointFile.Begin(r.Plan.Engine.Checkpoint()))
	}
}

// rewriteCheckpoint takes a rewrite a little further.
func (r *Bridge) rewriteCheckpoint() {
	if r.checkpointFile.Overgrown() {
		r.beginRewrite()
	}
	if r.rewriting == nil || r.backlog { // a port must not pass for learned before its memberships are saved
		return
	}
	r.part = r.part[:0]
	more := true
	for i := 0; i < sweepChunk && more; i++ {
		var line []byte
		line, more = r.rewriting()
		r.part = append(r.part, line...)
	}
	if r.again = true; r.checkSaved(r.checkpointFile.Add(r.part)) && !more {
		r.stopRewrite()
		r.checkSaved(r.checkpointFile.EndRewrite())
	}
}

func (r *Bridge) beginRewrite() {
	if r.Plan.Stage() == plan.Snooping && r.rewriting == nil && r.checkSaved(r.checkpointFile.BeginRewrite()) {
		r.rewriting, r.endRewrite = iter.Pull(r.Plan.Engine.Checkpoint())
	}
}

func (r *Bridge) stopRewrite() {
	if r.rewriting != nil {
		r.endRewrite()
		r.rewriting, r.endRewrite, r.part = nil, nil, nil
	}
}

func (r *Bridge) checkSaved(err error) bool {
	if err == nil {
		return true // before the method value, which is allocated
	}
	r.stopRewrite()
	return r.check("cannot save the listeners, so a restart would flood", err, r.beginRewrite)
}
