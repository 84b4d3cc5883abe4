package demo

import (
	"os/exec"
	"syscall"
	"time"

	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/pkg/wire"
)

// A stage is the demo's network.
type stage struct {
	bridge                    *lab.Bridge
	camera, tv, phone, router *lab.Host
	receivers                 []*lab.Host

	command *exec.Cmd
	daemon  *lab.Process
}

// A step is one row of the table: an event, and who should then get the stream.
type step struct {
	title string
	act   func()
	want  []*lab.Host
	// stops tells that the daemon must exit.
	stops bool
}

func newStage(l *lab.Lab, daemon *exec.Cmd) *stage {
	b := l.Switch()
	s := &stage{
		bridge: b, command: daemon,
		camera: b.Host("camera"), tv: b.Host("tv"), phone: b.Host("phone"), router: b.Host("router"),
	}
	s.receivers = []*lab.Host{s.tv, s.phone, s.router}
	b.Self()
	return s
}

func (s *stage) script() []step {
	var watching []*lab.Listener
	var advertisers []*lab.Router
	to := func(hosts ...*lab.Host) []*lab.Host { return hosts }
	return []step{
		{title: "A plain bridge floods", act: func() {}, want: s.receivers},
		{title: "snoopd starts; nobody listens", act: func() { s.daemon = s.bridge.Start(s.command) }},
		{title: "The TV joins", act: func() {
			for _, group := range groups {
				watching = append(watching, s.tv.Join(group))
			}
		}, want: to(s.tv)},
		{title: "A router advertises itself (MRD)", act: func() {
			for _, group := range groups {
				advertisement := wire.Message{Family: wire.FamilyOf(group), AdvertisementInterval: 4 * time.Second}
				advertisers = append(advertisers, s.router.Advertiser(advertisement))
			}
		}, want: to(s.tv, s.router)},
		{title: "The phone joins this source only", act: func() {
			for _, group := range groups {
				s.phone.JoinInclude(group, s.camera.Address(wire.FamilyOf(group)))
			}
		}, want: s.receivers},
		{title: "The TV leaves", act: func() {
			for _, listener := range watching {
				listener.Leave()
			}
		}, want: to(s.phone, s.router)},
		{title: "The router falls silent", act: func() {
			for _, advertiser := range advertisers {
				advertiser.Stop()
			}
		}, want: to(s.phone)},
		{title: "snoopd stops; nobody is cut off", act: func() { s.daemon.Signal(syscall.SIGTERM) }, want: s.receivers, stops: true},
	}
}
