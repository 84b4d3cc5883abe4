package cli

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// setter checks and stores the value of a flag or an argument.
type setter func(string) error

func text(to *string) setter {
	return func(word string) error {
		*to = word
		return nil
	}
}

func list(to *[]string) setter {
	return func(word string) error {
		*to = append(*to, word)
		return nil
	}
}

func toggle(to *bool) setter {
	return func(word string) (err error) {
		if *to, err = strconv.ParseBool(word); err != nil {
			return fmt.Errorf("%q is neither true nor false", word)
		}
		return nil
	}
}

func choice(to *string, choices []string) setter {
	return func(word string) error {
		if !slices.Contains(choices, word) {
			return fmt.Errorf("%q is not one of %s", word, strings.Join(choices, ", "))
		}
		*to = word
		return nil
	}
}

// offer is what shell completion proposes for a value.
type offer struct {
	files bool
	words func() []string
}

var (
	files       = offer{files: true}
	bridgeNames = offer{words: listBridges}
	portNames   = offer{words: listPorts}
)

func oneOf(choices []string) offer { return offer{words: func() []string { return choices }} }
