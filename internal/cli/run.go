package cli

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/signal"
	"path/filepath"
	"strings"
	"sync"
	"syscall"

	"github.com/snoopd/snoopd/internal/config"
	"github.com/snoopd/snoopd/internal/control"
	"github.com/snoopd/snoopd/internal/daemon"
	"github.com/snoopd/snoopd/pkg/ports"
)

type runCommand struct {
	Bridges []string `arg:"" optional:"" name:"bridge" help:"Bridges to serve with the default settings."`
	Config  string   `short:"c" placeholder:"FILE" help:"Configuration file, in TOML or UCI syntax."`
	logFlags
}

func (*runCommand) Help() string {
	return `With neither a bridge nor a file, it reads ` + defaultConfigFile + `. SIGHUP reloads the file. ` +
		`SIGTERM and SIGINT hand the bridges back to the kernel and exit.

Examples:

	snoopd run br0
	snoopd run --config /etc/snoopd.toml --log-format json`
}

func (c *runCommand) Validate() error {
	if len(c.Bridges) > 0 && c.Config != "" {
		return errors.New("give bridges or --config, not both; the file names its bridges")
	}
	return nil
}

func (c *runCommand) Run(ctx context.Context, e *env) error {
	cfg, file, err := c.configuration(defaultConfigFile)
	if err != nil {
		return err
	}
	// Signals are caught before any bridge is touched, so that none leaves one half set up.
	ctx, stop := untilStopped(ctx)
	defer stop()
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	defer signal.Stop(hangups)

	log := c.logger(e.stderr)
	d, err := daemon.Start(daemon.Options{RunDir: e.runDir, Config: cfg, WaitForBridges: file != "", Log: log})
	if err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	server, err := control.Listen(context.WithoutCancel(ctx), e.runDir)
	if err != nil {
		cancel()
		return errors.Join(err, d.Run(ctx))
	}
	running := &service{daemon: d, file: file, log: log}
	server.HandleDaemon(running)

	var background sync.WaitGroup
	background.Go(func() { server.Serve(ctx) })
	background.Go(func() { running.reloadOn(ctx, hangups) })
	err = d.Run(ctx)
	cancel()
	background.Wait()
	return err
}

// configuration also returns the file that it came from, or "".
func (c *runCommand) configuration(fallback string) (*config.Config, string, error) {
	if len(c.Bridges) > 0 {
		return config.ForBridges(c.Bridges), "", nil
	}
	if c.Config == "" {
		cfg, err := config.Load(fallback)
		if errors.Is(err, fs.ErrNotExist) {
			err = askForBridge(fallback)
		}
		return cfg, fallback, err
	}
	// Those who ask for a reload are told the name, in another directory.
	file, err := filepath.Abs(c.Config)
	if err != nil {
		return nil, "", err
	}
	cfg, err := config.Load(file)
	return cfg, file, err
}

func askForBridge(missingFile string) error {
	bridges, err := ports.Bridges()
	if err != nil {
		return fmt.Errorf("no bridge was named and there is no %s; list the bridges: %w", missingFile, err)
	}
	if len(bridges) == 0 {
		return fmt.Errorf(`there is no %s and no bridge on this machine; make one, or try "snoopd demo"`, missingFile)
	}
	names := make([]string, len(bridges))
	for i, b := range bridges {
		names[i] = b.Name
	}
	return fmt.Errorf(`there is no %s, so name a bridge, as in "snoopd run %s"; the bridges here: %s`,
		missingFile, names[0], strings.Join(names, ", "))
}
