package cli

import (
	"errors"
	"fmt"
	"strings"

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
	return fmt.Sprintf(`name a bridge, as in "snoopd %s %s"; the bridges here: %s`, command, names[0], strings.Join(names, ", "))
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
