package config

import (
	"fmt"
	"strconv"
	"strings"
)

// Rewrite returns a valid file as TOML without comments, each value passed through replace.
func Rewrite(data []byte, replace func(section, key, value string) string) (string, error) {
	root, err := readSections(data)
	if err == nil {
		_, err = buildConfig(root)
	}
	if err != nil {
		return "", err
	}
	var out strings.Builder
	root.write(&out, "", replace)
	return strings.TrimPrefix(out.String(), "\n"), nil
}

func (s *section) write(out *strings.Builder, path string, replace func(section, key, value string) string) {
	for _, o := range s.options {
		values := make([]string, len(o.items))
		for i, it := range o.items {
			values[i] = strconv.Quote(replace(s.kind, o.key, it.text))
		}
		format := "%s = %s\n"
		if o.list {
			format = "%s = [%s]\n"
		}
		fmt.Fprintf(out, format, o.key, strings.Join(values, ", "))
	}
	for _, child := range s.children {
		format := "\n[[%s]]\n"
		if child.kind == "mrd" {
			format = "\n[%s]\n"
		}
		fmt.Fprintf(out, format, path+child.kind)
		child.write(out, path+child.kind+".", replace)
	}
}
