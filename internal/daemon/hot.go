package daemon

const (
	module   = "github.com/snoopd/snoopd/"
	internal = module + "internal/"
)

// hotCode has the beginnings of the names of the functions that a join or a beat runs. Their code stays
// mapped, so that a lone join does not wait for page faults. `perf record -e page-faults` shows what is missing.
var hotCode = []string{
	"runtime.", "internal/runtime/", "sync.", "syscall.", "golang.org/x/sys/unix.", "internal/poll.", "os.(*rawConn)",
	"time.", "bytes.", "strings.Join", "hash/maphash.", "encoding/hex.", "net/netip.",
	module + "pkg/", module + "bpf.", internal + "plan.", internal + "reconcile.", internal + "dataplane.", internal + "daemon.",
	internal + "undo.", internal + "recent.", internal + "monitor.", internal + "box.",
}
