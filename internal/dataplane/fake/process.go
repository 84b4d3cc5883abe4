package fake

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"maps"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/snoopd/snoopd/internal/dataplane"
	"github.com/snoopd/snoopd/internal/plan"
	"github.com/snoopd/snoopd/internal/undo"
)

// ErrInjected is the error of a call that a test has made fail.
var ErrInjected = unix.ENOMEM

var errStopped = errors.New("the process has stopped")

// Call is something that can fail: a write, one operation of a batch, or a reading.
type Call struct {
	// Name is that of the method, with "File" after it for those of undo.Files.
	Name string
	Port int
	VLAN uint16
}

// Process is one program's use of the Kernel: a snoopd's, or the operator's.
type Process struct {
	// Calls lists those so far.
	Calls []Call
	// FailAt makes the call with that number fail, and StopAt that one and all after it. The first is 1.
	FailAt, StopAt int
	// Refuse, if set, makes the calls fail for which it reports true.
	Refuse func(Call) bool
	// Written, if set, is called after each write that the Kernel took.
	Written func(Call)
	// Queued counts the frames that it has tried to send, and Renewals the FDB entries that it has tried to renew.
	Queued, Renewals int

	kernel   *Kernel
	programs *programs
	bareness
	batch []operation
	// jobs run beside the loop, and each returns what it would post to it.
	jobs    []func() func()
	answers []func()
	sockets map[int]bool
	inbox   []Arrival
	outbox  []Arrival
}

var _ dataplane.Bridge = (*Process)(nil)

// Connect starts a process, with programs of its own and no lease.
func (k *Kernel) Connect() *Process {
	k.loaded++
	p := &Process{kernel: k, programs: newPrograms(k.loaded), sockets: map[int]bool{}}
	p.bareness = bareness{map[int]bool{}, map[int]time.Time{}}
	return p
}

// Stopped reports whether StopAt has been reached.
func (p *Process) Stopped() bool { return p.StopAt > 0 && len(p.Calls) >= p.StopAt }

func (p *Process) admit(call Call) error {
	switch p.Calls = append(p.Calls, call); {
	case p.Stopped():
		return errStopped
	case len(p.Calls) == p.FailAt, p.Refuse != nil && p.Refuse(call):
		return ErrInjected
	}
	return nil
}

func (p *Process) do(call Call, write func() error) error {
	err := p.admit(call)
	if err == nil {
		err = write()
	}
	if err == nil && p.Written != nil {
		p.Written(call)
	}
	return err
}

// Work does what was asked for beside the loop, but holds the answers back.
func (p *Process) Work() {
	for _, job := range p.jobs {
		p.answers = append(p.answers, job())
	}
	p.jobs = nil
}

// Complete is Work, and then gives all answers. It reports whether there were any.
func (p *Process) Complete() bool {
	p.Work()
	answers := p.answers
	p.answers = nil
	for _, answer := range answers {
		answer()
	}
	return len(answers) > 0
}

// Read implements dataplane.Reader. The call "ReadSettings" stands for one that includes those.
func (p *Process) Read(parts dataplane.Part, done func(*dataplane.Reading, error)) {
	call := Call{Name: "Read"}
	if parts&dataplane.Settings != 0 {
		call.Name = "ReadSettings"
	} else if parts&dataplane.StationVLANs != 0 {
		call.Name = "ReadStations"
	}
	p.jobs = append(p.jobs, func() func() {
		if err := p.admit(call); err != nil {
			return func() { done(&dataplane.Reading{}, err) }
		}
		r := p.kernel.Read(parts &^ dataplane.Attachments)
		if !r.HasRemotes {
			r.Remotes = nil // Linux is not asked for them then
		}
		for _, index := range slices.Sorted(maps.Keys(p.sockets)) {
			if parts&dataplane.Attachments == 0 || !p.kernel.exists(index) {
				continue
			}
			if parts&dataplane.Upkeep != 0 {
				p.reviewEgress(index)
			}
			h := p.kernel.hooks[index]
			if r.Attachments[index] = plan.Pending; h.enter == p.programs && (h.leave == p.programs || p.bare[index]) {
				r.Attachments[index] = plan.Attached
			}
		}
		return func() { done(r, nil) }
	})
}

// Files returns the run directory.
func (p *Process) Files() undo.Files { return files{p} }

type files struct{ p *Process }

type openFile struct{ *bytes.Reader }

func (openFile) Close() error { return nil }

func (f files) Open(name string) (io.ReadSeekCloser, error) {
	if err := f.p.admit(Call{Name: "ReadFile"}); err != nil {
		return nil, err
	}
	data, found := f.p.kernel.Files[name]
	if !found {
		return nil, fs.ErrNotExist
	}
	return openFile{bytes.NewReader(data)}, nil
}

func (f files) Replace(name string, data []byte) error {
	return f.p.do(Call{Name: "ReplaceFile"}, func() error {
		f.p.kernel.Files[name] = slices.Clone(data)
		return nil
	})
}

func (f files) Append(name string, data []byte) error {
	return f.change("AppendFile", name, name, data)
}

func (f files) Rename(from, to string) error { return f.change("RenameFile", from, to, nil) }

func (f files) change(call, from, to string, more []byte) error {
	return f.p.do(Call{Name: call}, func() error {
		data, found := f.p.kernel.Files[from]
		if !found {
			return fs.ErrNotExist
		}
		delete(f.p.kernel.Files, from)
		f.p.kernel.Files[to] = slices.Concat(data, more)
		return nil
	})
}

func (f files) Remove(name string) error {
	return f.p.do(Call{Name: "RemoveFile"}, func() error {
		delete(f.p.kernel.Files, name)
		return nil
	})
}
