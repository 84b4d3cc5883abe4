package reconcile

import (
	"iter"

	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/internal/undo"
)

// checkpoint keeps what the engine has learned for the next snoopd.
type checkpoint struct {
	checkpointFile *undo.Checkpoint
	// rewriting yields the rest of a whole checkpoint.
	rewriting  func() ([]byte, bool)
	endRewrite func()
}

// saveCheckpoint comes before the writes, so that it accounts for all that the kernel has.
func (r *Bridge) saveCheckpoint(lines []byte) {
	if r.Plan.Stage() == plan.Snooping {
		r.checkSaved(r.checkpointFile.Add(lines))
	}
}

// rewriteCheckpoint takes a rewrite a little further.
func (r *Bridge) rewriteCheckpoint() {
	if r.checkpointFile.Overgrown() {
		r.beginRewrite()
	}
	if r.rewriting == nil {
		return
	}
	var part []byte
	more := true
	for i := 0; i < sweepChunk && more; i++ {
		var line []byte
		line, more = r.rewriting()
		part = append(part, line...)
	}
	if r.again = true; r.checkSaved(r.checkpointFile.Add(part)) && !more {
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
		r.rewriting, r.endRewrite = nil, nil
	}
}

func (r *Bridge) checkSaved(err error) bool {
	if err != nil {
		r.stopRewrite()
	}
	return r.check("cannot save the listeners, so a restart would flood", err, r.beginRewrite)
}
