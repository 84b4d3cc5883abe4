package memory

import (
	"bytes"
	"os"
	"runtime"
	"runtime/debug"
	"strconv"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/quiet"
)

const (
	// heapSlack is the garbage of a minute or two of idling.
	heapSlack = 384 << 10
	// binarySlack lets the few cold functions stay that the loop runs all the time.
	binarySlack = 256 << 10
)

// Loop is the goroutine that calls Turn.
type Loop struct {
	// Go runs a job beside it, and Wake makes it take a turn.
	Go   func(job func())
	Wake func()
}

// A Trimmer gives back what a start, a burst or a request has left resident, once the loop is calm.
// Go would keep the heap for minutes, and the kernel the binary's pages until it is short of memory.
type Trimmer struct {
	loop   Loop
	statm  int // negative without /proc
	calm   calm
	closed atomic.Bool

	// While busy is set, a job has the rest to itself.
	busy   atomic.Bool
	binary binary
	// floor is the least of each since it was last given back. The binary's is above
	// its warm size if pages stay that are not its own, such as the C library's.
	floor usage
}

// usage is the resident bytes of the heap, with the stacks and the runtime's own, and of the binary.
type usage struct{ heap, binary int }

// NewTrimmer gives back what it can at once. It spares the code of the functions whose names have one of some prefixes.
func NewTrimmer(loop Loop, spared []string) *Trimmer {
	t := &Trimmer{loop: loop}
	t.statm, _ = unix.Open("/proc/self/statm", unix.O_RDONLY|unix.O_CLOEXEC, 0)
	t.busy.Store(true)
	loop.Go(func() {
		t.binary = surveyBinary(spared)
		t.free()
	})
	t.wakeAfterCollections()
	return t
}

// wakeAfterCollections is there because each one reads the binary's tables.
func (t *Trimmer) wakeAfterCollections() {
	runtime.AddCleanup(new(*Trimmer), func(t *Trimmer) {
		if !t.closed.Load() {
			t.loop.Wake()
			t.wakeAfterCollections()
		}
	}, t)
}

// Turn is to be called at the end of each turn of the loop.
func (t *Trimmer) Turn(now time.Time) {
	if !t.calm.count(now) || t.busy.Load() {
		return
	}
	resident := t.resident()
	t.floor = usage{min(t.floor.heap, resident.heap), min(t.floor.binary, resident.binary)}
	switch {
	case resident.heap > t.floor.heap+max(heapSlack, t.floor.heap/16):
		t.busy.Store(true)
		t.loop.Go(t.free)
	case resident.binary > max(t.binary.warm, t.floor.binary)+binarySlack:
		t.binary.unmapCold()
		t.floor.binary = t.resident().binary
	}
}

func (t *Trimmer) free() {
	defer t.busy.Store(false)
	debug.FreeOSMemory()
	t.floor = usage{heap: t.resident().heap}
	t.binary.unmapCold()
}

// resident is zero if it cannot be read.
func (t *Trimmer) resident() usage {
	var text [128]byte
	if quiet.Rewind(t.statm) != nil {
		return usage{}
	}
	n, _ := quiet.Read(t.statm, text[:])
	var pages [3]int // all, those that are resident, and those of them that are a file's
	rest := text[:n]
	for i := range pages {
		var field []byte
		field, rest, _ = bytes.Cut(rest, []byte{' '})
		pages[i], _ = strconv.Atoi(string(field))
	}
	return usage{heap: (pages[1] - pages[2]) * os.Getpagesize(), binary: pages[2] * os.Getpagesize()}
}

// Close must wait until the jobs have ended.
func (t *Trimmer) Close() error {
	if t.closed.Store(true); t.statm < 0 {
		return nil
	}
	return unix.Close(t.statm)
}
