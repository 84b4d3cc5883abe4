package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/signal"
	"path/filepath"
	"slices"
	"sync"
	"syscall"

	"github.com/snoopd/snoopd/internal/config"
	"github.com/snoopd/snoopd/internal/control"
	"github.com/snoopd/snoopd/internal/daemon"
	"github.com/snoopd/snoopd/internal/memory"
	"github.com/snoopd/snoopd/internal/systemd"
)

type runOptions struct {
	bridges   []string
	all       bool
	exclude   []string
	file      string
	observe   bool
	log       logOptions
	observers observers
}

func runCommand() *command {
	var o runOptions
	return &command{
		name:    "run",
		summary: "Snoop on bridges, in the foreground.",
		help: "With neither a bridge nor a file, it reads " + defaultConfigFile + ". SIGHUP reloads the file. " +
			"SIGTERM and SIGINT hand the bridges back to the kernel and exit. SIGUSR2 exits too, but leaves them for a restart.",
		examples: []string{"snoopd run br0", "snoopd run 'vmbr*'", "snoopd run --all --exclude 'docker*'", "snoopd run --config /etc/snoopd.toml --log-format json"},
		arguments: []argument{{
			name: "BRIDGE", optional: true, repeated: true, set: list(&o.bridges), offer: bridgeNames,
			help: "Bridges to serve with the default settings. A glob, in quotes, serves those that match as they come and go.",
		}},
		flags: append([]flag{
			{name: "all", help: "Serve every bridge, as the glob '*' does.", set: toggle(&o.all)},
			{name: "exclude", value: "BRIDGE", help: "Leave out a bridge, or those that match a glob. It may be repeated.", set: list(&o.exclude), offer: bridgeNames},
			{name: "config", short: "c", value: "FILE", help: "Configuration file, in TOML or UCI syntax.", set: text(&o.file), offer: files},
			{
				name: "observe", set: toggle(&o.observe),
				help: `Only listen, and say what snoopd would do. A reload switches on the bridges for which the file says mode = "snoop".`,
			},
		}, append(o.observers.flags(), o.log.flags()...)...),
		validate: func() error { return cmp.Or(o.validateBridges(), o.observers.validate()) },
		run:      o.run,
	}
}

func (o *runOptions) patterns() []string {
	if o.all {
		return append(slices.Clip(o.bridges), "*")
	}
	return o.bridges
}

func (o *runOptions) validateBridges() error {
	switch given := len(o.patterns()) > 0; {
	case o.all && o.file != "":
		return errors.New(`give --all or --config, not both; in the file, write name = "*"`)
	case given && o.file != "":
		return errors.New("give bridges or --config, not both; the file names its bridges")
	case !given && len(o.exclude) > 0:
		return errors.New("--exclude goes with --all or a glob; a file has the key exclude")
	}
	for _, word := range o.exclude {
		if err := config.CheckPattern(word); err != nil {
			return fmt.Errorf("--exclude: %w", err)
		}
	}
	entry := config.Bridge{Exclude: o.exclude}
	for _, word := range o.bridges {
		// A wrong name is refused later, with the right ones.
		if config.IsGlob(word) {
			if err := config.CheckPattern(word); err != nil {
				return err
			}
		} else if entry.Excludes(word) {
			return fmt.Errorf("%q is both named and excluded", word)
		}
	}
	return nil
}

func (o *runOptions) run(ctx context.Context, e *env) error {
	cfg, file, err := o.configuration(defaultConfigFile)
	if err != nil {
		return err
	}
	atReload := config.NoTrial
	if o.observe {
		cfg, atReload = cfg.With(config.ObserveAll), config.ObserveByDefault
	}
	if err := o.observers.listen(); err != nil {
		return err
	}
	defer o.observers.close()
	// Signals are caught before any bridge is touched, so that none leaves one half set up.
	ctx, stop := untilStoppedOrRestarted(ctx)
	defer stop()
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	defer signal.Stop(hangups)

	memory.Economise()
	comeFirst()
	queue := o.log.queue(e.stderr)
	defer queue.Flush() // while a closed pipe is still harmless
	e.stderr = queue
	log := o.log.logger(queue)
	manager, err := systemd.New()
	if err != nil {
		log.Warn(managerUnreachable, "error", err)
	}
	d, err := daemon.Start(daemon.Options{
		RunDir: e.runDir, Config: cfg, WaitForBridges: file != "", Log: log,
		Alive: manager.Alive, Observe: o.observers.events.Publish,
	})
	if err != nil {
		return withBridgeAdvice(err, "run")
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	server, err := control.Listen(context.WithoutCancel(ctx), e.runDir)
	if err != nil {
		cancel()
		return errors.Join(err, d.Run(ctx))
	}
	running := &service{daemon: d, file: file, trial: atReload, log: log, logQueue: queue, manager: manager}
	server.HandleDaemon(running)
	o.observers.handle(server, running)

	var background sync.WaitGroup
	background.Go(func() { server.Serve(ctx) })
	background.Go(func() { o.observers.serveMetrics(ctx) })
	background.Go(func() {
		running.tell(manager.Ready)
		running.reloadOn(ctx, hangups)
		running.tell(manager.Stopping)
	})
	err = d.Run(ctx)
	cancel()
	background.Wait()
	return err
}

// configuration also returns the file that it came from, or "".
func (o *runOptions) configuration(fallback string) (*config.Config, string, error) {
	if patterns := o.patterns(); len(patterns) > 0 {
		return config.ForBridges(patterns, o.exclude...), "", nil
	}
	if o.file == "" {
		cfg, err := config.Load(fallback)
		if errors.Is(err, fs.ErrNotExist) {
			err = askForBridge(fallback)
		}
		return cfg, fallback, err
	}
	// Those who ask for a reload are told the name, in another directory.
	file, err := filepath.Abs(o.file)
	if err != nil {
		return nil, "", err
	}
	cfg, err := config.Load(file)
	return cfg, file, err
}

func askForBridge(missingFile string) error {
	return fmt.Errorf("there is no %s, so %s", missingFile, adviseBridge("run"))
}
