package control

import (
	"context"

	"github.com/snoopd/snoopd/internal/doctor"
	"github.com/snoopd/snoopd/internal/view"
)

// Doctor is answered with what is wrong on each bridge.
var Doctor = Command[None, doctor.Served]{Name: "doctor"}

func handleDoctor(s *Server, d Daemon) {
	Handle(s, Doctor, func(ctx context.Context, _ None, send func(doctor.Served) error) error {
		return EachBridge(ctx, d, func(b *view.Bridge) error { return send(doctor.ExamineEngine(b)) })
	})
}
