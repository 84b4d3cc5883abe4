package rota

import (
	"slices"
	"time"
)

const (
	// atOnce is how many jobs may be under way, and how many may begin without a pause.
	atOnce = 8
	// patience is how long a job waits for a pause that does not come.
	patience = 5 * time.Second
)

// A Job is work that sets frames going, such as a bridge's start.
type Job struct {
	Begin func()
	// UnderWay, if set, reports whether it has yet to end.
	UnderWay func() bool
}

// Pacer lets jobs begin in their order, as fast as the loop gets through what they cause.
// Bridges that are wired together hear each other's probes and queries. If hundreds
// began together, frames would be lost, and each loss would set off further probes.
type Pacer struct {
	waiting, underWay []Job
	// unsettled counts the jobs begun, less the pauses since.
	unsettled int
	settledAt time.Time
}

// Add queues a job.
func (p *Pacer) Add(job Job) { p.waiting = append(p.waiting, job) }

// Waiting returns how many jobs have yet to begin.
func (p *Pacer) Waiting() int { return len(p.waiting) }

// Ready reports whether a job waits only for a pause, so that the loop should not sleep.
func (p *Pacer) Ready() bool { return len(p.waiting) > 0 && len(p.underWay) < atOnce }

// Run begins the jobs that may. Call it after each turn, which is a pause if it found nothing to do.
func (p *Pacer) Run(now time.Time, pause bool) {
	if p.unsettled > 0 && (pause || now.Sub(p.settledAt) >= patience) {
		p.unsettled, p.settledAt = p.unsettled-1, now
	}
	p.underWay = slices.DeleteFunc(p.underWay, func(job Job) bool { return !job.UnderWay() })
	for p.Ready() && p.unsettled < atOnce {
		job := p.waiting[0]
		p.waiting[0], p.waiting = Job{}, p.waiting[1:]
		p.unsettled, p.settledAt = p.unsettled+1, now
		if job.Begin(); job.UnderWay != nil {
			p.underWay = append(p.underWay, job)
		}
	}
}
