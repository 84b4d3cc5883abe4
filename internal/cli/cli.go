// Package cli is snoopd's command line. A command is a field of commands whose
// type has two methods: Help, which ends in an example, and Run, which takes an
// *env and may take a context.
package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/alecthomas/kong"

	"github.com/snoopd/snoopd/internal/control"
	"github.com/snoopd/snoopd/internal/view"
)

const (
	defaultRunDir     = "/run/snoopd"
	defaultConfigFile = "/etc/snoopd.toml"

	exitFailure = 1
	exitUsage   = 2
)

type commands struct {
	RunDir      string           `default:"${run_dir}" env:"SNOOPD_RUN_DIR" placeholder:"DIR" help:"Where the control socket and the state file are; ${run_dir} by default."`
	VersionFlag kong.VersionFlag `name:"version" hidden:"" help:"Print the version and commit."`

	Run     runCommand     `cmd:"" help:"Snoop on bridges, in the foreground."`
	Show    showCommand    `cmd:"" help:"Show what the running snoopd knows."`
	Check   checkCommand   `cmd:"" help:"Validate a configuration file."`
	Reload  reloadCommand  `cmd:"" help:"Make the running snoopd apply its configuration file again."`
	Clear   clearCommand   `cmd:"" help:"Forget what was learned and ask again."`
	Demo    demoCommand    `cmd:"" help:"Watch snoopd work on a private test network."`
	Version versionCommand `cmd:"" help:"Print the version and commit."`
}

const description = `IGMP and MLD snooping for Linux bridges: multicast goes only to the ports that want it.

Examples:

	snoopd run br0
	snoopd show mdb`

// env is what a command gets of the world around it.
type env struct {
	stdin          io.Reader
	stdout, stderr io.Writer
	runDir         string
}

func (e *env) client() control.Client { return control.Client{RunDir: e.runDir} }

func (e *env) printf(format string, args ...any) error {
	_, err := fmt.Fprintf(e.stdout, format, args...)
	return err
}

func newParser(root *commands, options ...kong.Option) *kong.Kong {
	return kong.Must(root, append([]kong.Option{
		kong.Name("snoopd"),
		kong.Description(description),
		kong.ConfigureHelp(kong.HelpOptions{Compact: true, NoExpandSubcommands: true, WrapUpperBound: 80}),
		kong.Vars{"version": versionLine(), "run_dir": defaultRunDir, "config_file": defaultConfigFile},
	}, options...)...)
}

// Main runs a command line, without the program's name, and returns the exit
// code. A command's error may choose the code by being a kong.ExitCoder.
func Main(args []string, stdin io.Reader, stdout, stderr io.Writer) int {
	if len(args) == 0 || args[0] == "help" {
		args = append(args[min(1, len(args)):len(args):len(args)], "--help")
	}
	var root commands
	answered := false // by --help or --version
	parsed, err := newParser(&root, kong.Writers(stdout, stderr), kong.Exit(func(int) { answered = true })).Parse(args)
	if answered {
		return 0
	}
	if err != nil {
		printError(stderr, fmt.Errorf("%w (see %q)", err, helpFor(err)))
		return exitUsage
	}

	parsed.BindTo(context.Background(), (*context.Context)(nil))
	if err = parsed.Run(&env{stdin: stdin, stdout: stdout, stderr: stderr, runDir: root.RunDir}); err == nil {
		return 0
	}
	printError(stderr, err)
	if coder, ok := errors.AsType[exitError](err); ok {
		return coder.ExitCode()
	}
	return exitFailure
}

type exitError interface {
	error
	kong.ExitCoder
}

// helpFor returns the command line that explains the command that was mistyped.
func helpFor(err error) string {
	if parseErr, ok := errors.AsType[*kong.ParseError](err); ok && parseErr.Context != nil {
		if node := parseErr.Context.Selected(); node != nil {
			return node.FullPath() + " --help"
		}
	}
	return "snoopd --help"
}

func printError(stderr io.Writer, err error) {
	line := view.Text(strings.ReplaceAll(err.Error(), "\n", "; "))
	if !strings.HasPrefix(line, "snoopd ") {
		line = "snoopd: " + line
	}
	fmt.Fprintln(stderr, line)
}

// untilStopped is for commands that must clean up. They outlive a closed pipe too.
func untilStopped(ctx context.Context) (context.Context, context.CancelFunc) {
	brokenPipes := make(chan os.Signal, 1)
	signal.Notify(brokenPipes, syscall.SIGPIPE)
	ctx, stop := signal.NotifyContext(ctx, syscall.SIGINT, syscall.SIGTERM)
	return ctx, func() {
		stop()
		signal.Stop(brokenPipes)
	}
}
