package cli

import (
	"errors"
	"fmt"
	"strings"

	"github.com/snoopd/snoopd/internal/view"
	"github.com/snoopd/snoopd/pkg/ports"
)

// withBridgeAdvice adds the way out to the error of a command that was given a wrong bridge.
func withBridgeAdvice(err error, command string) error {
	if errors.Is(err, ports.ErrNotFound) || errors.Is(err, ports.ErrNotBridge) {
		return fmt.Errorf("%w; %s", err, adviseBridge(command))
	}
	return err
}

func adviseBridge(command string) string {
	bridges, err := ports.Bridges()
	if err != nil {
		return fmt.Sprintf("name a bridge (listing them failed: %v)", err)
	}
	if len(bridges) == 0 {
		return `make a bridge, as this machine has none, or try "snoopd demo"`
	}
	names := namesOf(bridges)
	advice := fmt.Sprintf(`name a bridge, as in "snoopd %s %s"`, command, view.Text(names[0]))
	if len(names) > 1 && command == "run" {
		advice += ", or several with a glob in quotes or with --all"
	}
	return advice + "; the bridges here: " + firstFew(names)
}

// firstFew keeps a message short on a host with a bridge for each guest.
func firstFew(names []string) string {
	const most = 16
	text := view.Text(strings.Join(names[:min(len(names), most)], ", "))
	if len(names) > most {
		text += fmt.Sprintf(" and %d more", len(names)-most)
	}
	return text
}

func namesOf(bridges []*ports.Bridge) []string {
	names := make([]string, len(bridges))
	for i, b := range bridges {
		names[i] = b.Name
	}
	return names
}

// listBridges and listPorts serve completion, which has nowhere to put an error.
func listBridges() []string {
	bridges, _ := ports.Bridges()
	return namesOf(bridges)
}

// listPorts includes each bridge's own name, which stands for this box.
func listPorts() []string {
	bridges, _ := ports.Bridges()
	names := namesOf(bridges)
	for _, b := range bridges {
		for i := range b.Ports {
			names = append(names, b.Ports[i].Name)
		}
	}
	return names
}
