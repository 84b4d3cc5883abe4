// Command snoopd is an IGMP and MLD snooping switch for Linux bridges.
package main

import (
	"os"

	"github.com/snoopd/snoopd/internal/cli"
)

func main() {
	os.Exit(cli.Main(os.Args[1:], os.Stdin, os.Stdout, os.Stderr))
}
