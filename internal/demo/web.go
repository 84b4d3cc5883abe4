package demo

import (
	"context"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/snoopd/snoopd/internal/control"
	"github.com/snoopd/snoopd/internal/doctor"
	"github.com/snoopd/snoopd/internal/lab"
	"github.com/snoopd/snoopd/internal/names"
	"github.com/snoopd/snoopd/internal/web"
)

const webIntroduction = `A home network with IPTV, a camera and music, in private network namespaces.
Watch it at %s
Ctrl-C ends it and cleans up.
`

// RunBehind keeps a network going behind the page, until the context ends.
func RunBehind(ctx context.Context, server *web.Server, out io.Writer) error {
	return inLab(func(l *lab.Lab, command *exec.Cmd, runDir string) error {
		h := newHome(l)
		hosts := filepath.Join(runDir, "hosts")
		l.Check(os.WriteFile(hosts, []byte(h.hostsFile()), 0o600), "name the demo's hosts")
		daemon := h.bridge.Start(command)
		client := control.Client{RunDir: runDir}
		// The daemon should hear the router's first query.
		for ctx.Err() == nil && !daemon.Exited() && control.Health.Call(ctx, client, control.None{}, nil) != nil {
			time.Sleep(20 * time.Millisecond)
		}
		source := web.Source{
			Client: client,
			Names:  names.Local(hosts),
			// The page is served in the machine's own namespace, where the bridge is not to be seen.
			Examine: func(bridge string, daemon doctor.Daemon) (report doctor.Report, err error) {
				err = h.bridge.Do(func() error {
					report, err = doctor.Examine(bridge, daemon)
					return err
				})
				return report, err
			},
		}
		ctx, stop := context.WithCancel(ctx)
		defer stop()
		serving, ctx := errgroup.WithContext(ctx)
		serving.Go(func() error { return server.Serve(ctx, source) })
		fmt.Fprintf(out, webIntroduction, server.URL())
		if err := h.live(ctx, daemon); err != nil {
			return err
		}
		return serving.Wait()
	})
}
