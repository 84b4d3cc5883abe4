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
		{"A plain bridge floods", func() {}, s.receivers},
		{"snoopd starts; nobody listens", func() { s.daemon = s.bridge.Start(s.command) }, nil},
		{"The TV joins", func() {
			for _, group := range groups {
				watching = append(watching, s.tv.Join(group))
			}
		}, to(s.tv)},
		{"A router advertises itself (MRD)", func() {
			for _, group := range groups {
				advertisement := wire.Message{Family: wire.FamilyOf(group), AdvertisementInterval: 4 * time.Second}
				advertisers = append(advertisers, s.router.Advertiser(advertisement))
			}
		}, to(s.tv, s.router)},
		{"The phone joins this source only", func() {
			for _, group := range groups {
				s.phone.JoinInclude(group, s.camera.Address(wire.FamilyOf(group)))
			}
		}, s.receivers},
		{"The TV leaves", func() {
			for _, listener := range watching {
				listener.Leave()
			}
		}, to(s.phone, s.router)},
		{"The router falls silent", func() {
			for _, advertiser := range advertisers {
				advertiser.Stop()
			}
		}, to(s.phone)},
		{"snoopd stops; nobody is cut off", func() { s.daemon.Signal(syscall.SIGTERM) }, s.receivers},
	}
}
