// Package report gathers what a bug report needs into one archive, and can take
// the addresses and names out of it.
package report

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"time"

	"github.com/snoopd/snoopd/internal/control"
	"github.com/snoopd/snoopd/internal/doctor"
	"github.com/snoopd/snoopd/internal/view"
	"github.com/snoopd/snoopd/pkg/ports"
)

// Options say where a report comes from.
type Options struct {
	Client  control.Client
	Version string
	// ConfigFiles are tried in turn if no daemon tells of its own.
	ConfigFiles []string
}

// Report is the state of a box.
type Report struct {
	time       time.Time
	system     string
	daemon     Daemon
	state      state
	findings   doctor.Report
	bridges    []*ports.Bridge
	topology   string
	kernelMDB  string
	paths      []string // which errors may name
	gaps       []string // what is missing, and why
	anonymized bool
}

// state has the rows of the commands' --json.
type state struct {
	Status   []view.Status     `json:"status"`
	MDB      []view.Membership `json:"mdb"`
	Routers  []view.Router     `json:"routers"`
	Queriers []view.Querier    `json:"queriers"`
	Hosts    []view.Host       `json:"hosts"`
	Ports    []view.Port       `json:"ports"`
	Counters []view.Counter    `json:"counters"`
	Findings []doctor.Finding  `json:"findings"`
}

// Gather takes what it can get. The report says what it could not.
func Gather(ctx context.Context, o Options) *Report {
	r := &Report{time: time.Now(), paths: []string{o.Client.RunDir}}
	served, err := control.Doctor.Collect(ctx, o.Client, control.None{})
	// A hung daemon would take its time over each further question.
	if r.got("the daemon's tables and control messages", err) {
		r.askDaemon(ctx, o.Client)
	} else if errors.Is(err, control.ErrNotRunning) {
		err = nil
	}
	if r.daemon.Version == "" {
		r.findConfiguration(o.ConfigFiles)
	} else if r.daemon.FileError != "" {
		r.got("the configuration", errors.New(r.daemon.FileError))
	}
	r.paths = append(r.paths, r.daemon.File)
	r.system = describeSystem(o.Version, r.daemon.Version)
	r.findings, err = doctor.Examine("", doctor.Daemon{Bridges: served, Err: err})
	r.got("doctor's findings", err)
	r.readKernel()
	return r
}

func (r *Report) got(what string, err error) bool {
	if err != nil {
		r.gaps = append(r.gaps, fmt.Sprintf("%s: %v", what, err))
	}
	return err == nil
}

func (r *Report) askDaemon(ctx context.Context, c control.Client) {
	r.got("the control messages", Command.Call(ctx, c, control.None{}, func(d Daemon) error {
		r.daemon = d
		return nil
	}))
	s := &r.state
	var errs [7]error
	s.MDB, errs[0] = control.Show(view.MDB).Collect(ctx, c, view.Filter{})
	s.Routers, errs[1] = control.Show(view.Routers).Collect(ctx, c, view.Filter{})
	s.Queriers, errs[2] = control.Show(view.Queriers).Collect(ctx, c, view.Filter{})
	s.Hosts, errs[3] = control.Show(view.Hosts).Collect(ctx, c, view.Filter{})
	s.Ports, errs[4] = control.Show(view.Ports).Collect(ctx, c, view.Filter{})
	s.Counters, errs[5] = control.Show(view.Counters).Collect(ctx, c, view.Filter{})
	s.Status, errs[6] = control.Status.Collect(ctx, c, control.StatusArgs{})
	for _, err := range errs {
		r.got("a table", err)
	}
}

func (r *Report) findConfiguration(files []string) {
	err := fs.ErrNotExist
	for i := 0; i < len(files) && errors.Is(err, fs.ErrNotExist); i++ {
		r.daemon.File = files[i]
		r.daemon.Configuration, err = readFile(files[i])
	}
	if errors.Is(err, fs.ErrNotExist) && len(files) != 1 {
		err = errors.New("there is none in the usual places (name it with --config)")
	}
	r.got("the configuration", err)
}
