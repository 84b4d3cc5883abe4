//go:build mips || mips64 || ppc64 || s390x

package bpf

import _ "embed"

//go:embed objects_bpfeb.o.gz
var packedObject string
