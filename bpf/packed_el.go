//go:build 386 || amd64 || arm || arm64 || loong64 || mips64le || mipsle || ppc64le || riscv64 || wasm

package bpf

import _ "embed"

//go:embed objects_bpfel.o.gz
var packedObject string
