// Package cli is snoopd's command line. Each command is a file with a function
// that describes it, listed in rootCommand. Parsing, --help, the manual page
// and shell completion all read those descriptions. cobra would add half a
// megabyte, for which the small build has no room.
package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/snoopd/snoopd/internal/control"
	"github.com/snoopd/snoopd/internal/logqueue"
	"github.com/snoopd/snoopd/internal/names"
	"github.com/snoopd/snoopd/internal/view"
)

const (
	defaultConfigFile = "/etc/snoopd.toml"

	exitFailure = 1
	exitUsage   = 2
)

// rootCommand returns a fresh table, whose flags write to e and to the commands' own variables.
func rootCommand(e *env) *command {
	return setParents(&command{
		name:     "snoopd",
		summary:  "IGMP and MLD snooping for Linux bridges: multicast goes only to the ports that want it.",
		examples: []string{"snoopd run br0", "snoopd status", "snoopd show mdb"},
		flags: []flag{
			{name: "help", short: "h", help: "Show this help.", set: toggle(&e.askedHelp)},
			{
				name: "run-dir", value: "DIR", set: text(&e.runDir), offer: files,
				help: "Where the control socket and the state file are; $" + runDirVariable + " or " + defaultRunDir + " by default.",
			},
			namesFlag(e),
			{name: "version", hidden: true, set: toggle(&e.askedVersion)},
		},
		commands: []*command{
			statusCommand(),
			runCommand(),
			showCommand(),
			explainCommand(),
			monitorCommand(),
			topCommand(),
			webCommand(),
			doctorCommand(),
			reportCommand(),
			replayCommand(),
			checkCommand(),
			reloadCommand(),
			clearCommand(),
			healthCommand(),
			demoCommand(),
			completionCommand(),
			completeCommand(),
			manualCommand(),
			versionCommand(),
		},
	})
}

// env is what a command gets of the world around it.
type env struct {
	stdin          io.Reader
	stdout, stderr io.Writer
	runDir         string
	nameFiles      []string
	directory      *names.Directory

	askedHelp, askedVersion bool
}

func (e *env) client() control.Client {
	return control.Client{RunDir: e.runDir, OnLargeAnswer: giveWay}
}

func (e *env) printf(format string, args ...any) error {
	_, err := fmt.Fprintf(e.stdout, format, args...)
	return err
}

// Main runs a command line, without the program's name, and returns the exit
// code. A command's error may choose the code by having an ExitCode method.
func Main(args []string, stdin io.Reader, stdout, stderr io.Writer) int {
	e := &env{stdin: stdin, stdout: stdout, stderr: stderr, runDir: findRunDir()}
	err := execute(context.Background(), e, args)
	if err == nil {
		return 0
	}
	printError(e.stderr, err)
	if queue, ok := e.stderr.(*logqueue.Queue); ok {
		queue.Flush()
	}
	if coder, ok := errors.AsType[exitError](err); ok {
		return coder.ExitCode()
	}
	return exitFailure
}

func execute(ctx context.Context, e *env, args []string) error {
	if e.askedHelp = len(args) == 0; !e.askedHelp && args[0] == "help" {
		e.askedHelp, args = true, args[1:]
	}
	c, words, err := rootCommand(e).find(args)
	switch {
	case err != nil:
	case e.askedHelp:
		return e.printf("%s", c.helpPage())
	case e.askedVersion:
		return e.printf("%s\n", versionLine())
	default:
		err = c.accept(words)
	}
	if err != nil {
		return usageError{fmt.Errorf("%w (see %q)", err, c.path()+" --help")}
	}
	return c.run(ctx, e)
}

type exitError interface {
	error
	ExitCode() int
}

type usageError struct{ error }

func (usageError) ExitCode() int { return exitUsage }

func printError(stderr io.Writer, err error) {
	line := view.Text(strings.ReplaceAll(err.Error(), "\n", "; "))
	if !strings.HasPrefix(line, "snoopd ") {
		line = "snoopd: " + line
	}
	fmt.Fprintln(stderr, line)
}
