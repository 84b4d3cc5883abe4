package test

import (
	"archive/tar"
	"bytes"
	"compress/gzip"
	"crypto/sha256"
	"debug/buildinfo"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
)

type packedFile struct {
	mode fs.FileMode
	text string
}

// An openWrtPackage is an .ipk or an .apk file, with absolute paths. Fields and scripts have the format's own names.
type openWrtPackage struct {
	fields         map[string]string
	files, scripts map[string]packedFile
}

// untar reads a .tar.gz, or several in a row, as an .apk is.
func untar(t *testing.T, packed string) map[string]packedFile {
	t.Helper()
	plain, err := gzip.NewReader(strings.NewReader(packed))
	if err != nil {
		t.Fatal(err)
	}
	files := map[string]packedFile{}
	for archive := tar.NewReader(plain); ; {
		header, err := archive.Next()
		if errors.Is(err, io.EOF) {
			return files
		}
		var text strings.Builder
		if _, failure := io.Copy(&text, archive); err != nil || failure != nil {
			t.Fatal(err, failure)
		}
		mode := header.FileInfo().Mode()
		if header.Uid != 0 || header.Gid != 0 || mode.IsDir() && mode.Perm() != 0o755 {
			t.Errorf("%s has the owner %d:%d and the mode %v", header.Name, header.Uid, header.Gid, mode)
		}
		if !mode.IsDir() {
			files[path.Join("/", header.Name)] = packedFile{mode, text.String()}
		}
	}
}

func distText(t *testing.T, name string) string {
	t.Helper()
	data, err := os.ReadFile(filepath.Join(distDir(t), name))
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

// openPackage reads the one file of dist/ that matches, and holds it to its checksum.
func openPackage(t *testing.T, pattern string) openWrtPackage {
	t.Helper()
	names, _ := fs.Glob(os.DirFS(distDir(t)), pattern)
	if len(names) != 1 {
		t.Fatalf("%s matches %v", pattern, names)
	}
	packed := distText(t, names[0])
	if !strings.Contains(distText(t, "SHA256SUMS"), fmt.Sprintf("%x  %s\n", sha256.Sum256([]byte(packed)), names[0])) {
		t.Errorf("SHA256SUMS lacks %s", names[0])
	}
	p := openWrtPackage{fields: map[string]string{}, files: untar(t, packed), scripts: map[string]packedFile{}}
	if strings.HasSuffix(pattern, ".ipk") {
		p.scripts, p.files = untar(t, p.files["/control.tar.gz"].text), untar(t, p.files["/data.tar.gz"].text)
	}
	for name, file := range p.files {
		if strings.HasPrefix(name, "/.") {
			p.scripts[name] = file
			delete(p.files, name)
		}
	}
	for line := range strings.Lines(p.scripts["/control"].text + strings.ReplaceAll(p.scripts["/.PKGINFO"].text, " = ", ": ")) {
		key, value, _ := strings.Cut(strings.TrimSpace(line), ": ")
		p.fields[key] = strings.TrimPrefix(p.fields[key]+", "+value, ", ")
	}
	return p
}

// expect asserts all the files, and some of the fields.
func (p openWrtPackage) expect(t *testing.T, files map[string]packedFile, fields map[string]string) {
	t.Helper()
	if diff := cmp.Diff(slices.Sorted(maps.Keys(files)), slices.Sorted(maps.Keys(p.files))); diff != "" {
		t.Errorf("the files differ (-want +got):\n%s", diff)
	}
	for name, want := range files {
		if got := p.files[name]; got != want {
			t.Errorf("%s has %d bytes and the mode %v, or other content than the %d with %v", name, len(got.text), got.mode, len(want.text), want.mode)
		}
	}
	for key, want := range fields {
		if p.fields[key] != want {
			t.Errorf("%s is %q, not %q", key, p.fields[key], want)
		}
	}
}

// withList adds the list by which OpenWrt's scripts know the files of an .apk.
func withList(name string, files map[string]packedFile) map[string]packedFile {
	list := strings.Join(slices.Sorted(maps.Keys(files)), "\n") + "\n"
	files["/lib/apk/packages/"+name+".list"] = packedFile{0o644, list}
	return files
}

// openWrtProcessors has the build settings and OpenWrt's names for each binary.
// mips has no FPU there, and neither have the ARM processors whose names mention none.
var openWrtProcessors = map[string]struct{ settings, names string }{
	"amd64":   {"GOARCH=amd64 GOAMD64=v1", "x86_64"},
	"arm64":   {"GOARCH=arm64 GOARM64=v8.0", "aarch64_generic aarch64_cortex-a53 aarch64_cortex-a72 aarch64_cortex-a76"},
	"mips":    {"GOARCH=mips GOMIPS=softfloat", "mips_24kc mips_4kec mips_mips32"},
	"mipsle":  {"GOARCH=mipsle GOMIPS=softfloat", "mipsel_24kc mipsel_74kc mipsel_mips32"},
	"riscv64": {"GOARCH=riscv64", "riscv64_generic riscv64_riscv64"},
	"armv7": {"GOARCH=arm GOARM=7,softfloat", `arm_cortex-a7 arm_cortex-a7_neon-vfpv4 arm_cortex-a8_vfpv3
		arm_cortex-a9 arm_cortex-a9_neon arm_cortex-a9_vfpv3-d16 arm_cortex-a15_neon-vfpv4`},
}

func TestShippedOpenWrtPackagesHoldTheSmallBuildForTheirProcessor(t *testing.T) {
	binaries, _ := fs.Glob(os.DirFS(distDir(t)), "snoopd-small-linux-*")
	if t.Parallel(); binaries == nil {
		t.Fatal("dist/ has no small binary")
	}
	const conffile = "/etc/config/snoopd"
	config, script := repoText(t, "deploy/openwrt/snoopd/files/snoopd.config"), repoText(t, "deploy/openwrt/snoopd/files/snoopd.init")
	for _, name := range binaries {
		processors, known := openWrtProcessors[strings.TrimPrefix(name, "snoopd-small-linux-")]
		program := distText(t, name)
		info, err := buildinfo.Read(strings.NewReader(program))
		if err != nil || !known {
			t.Fatalf("%s is unknown (%v)", name, err)
		}
		for setting := range strings.FieldsSeq(processors.settings + " -tags=small,stamped CGO_ENABLED=0") {
			if !strings.Contains(info.String(), "\t"+setting+"\n") {
				t.Errorf("%s was not built with %s", name, setting)
			}
		}
		for processor := range strings.FieldsSeq(processors.names) {
			t.Run(processor, func(t *testing.T) {
				t.Parallel()
				files := map[string]packedFile{"/usr/bin/snoopd": {0o755, program}, "/etc/init.d/snoopd": {0o755, script}, conffile: {0o600, config}}
				ipk := openPackage(t, "snoopd_*_"+processor+".ipk")
				ipk.expect(t, files, map[string]string{"Package": "snoopd", "Architecture": processor, "Depends": "kernel (>= 6.6)"})
				if size, _ := strconv.Atoi(ipk.fields["Installed-Size"]); size < len(program) || ipk.scripts["/conffiles"].text != conffile+"\n" {
					t.Errorf("opkg would expect %d bytes, and keep %q", size, ipk.scripts["/conffiles"].text)
				}

				files = withList("snoopd", files)
				files["/lib/apk/packages/snoopd.conffiles"] = packedFile{0o644, conffile + "\n"}
				files["/lib/apk/packages/snoopd.conffiles_static"] = packedFile{0o644, fmt.Sprintf("%s %x\n", conffile, sha256.Sum256([]byte(config)))}
				openPackage(t, "snoopd_*_"+processor+".apk").expect(t, files, map[string]string{"pkgname": "snoopd", "arch": processor, "depend": "kernel>=6.6"})
			})
		}
	}
}

func TestShippedOpenWrtPackagesOfLuCIHoldItsTree(t *testing.T) {
	distDir(t)
	t.Parallel()
	files := map[string]packedFile{}
	for dir, target := range map[string]string{"htdocs": "/www", "root": "/"} {
		dir = "deploy/openwrt/luci-app-snoopd/" + dir
		err := fs.WalkDir(os.DirFS(repoPath(t, dir)), ".", func(name string, entry fs.DirEntry, err error) error {
			if err == nil && !entry.IsDir() {
				file := packedFile{0o644, repoText(t, dir+"/"+name)}
				if strings.HasPrefix(file.text, "#!") {
					file.mode = 0o755
				}
				files[path.Join(target, name)] = file
			}
			return err
		})
		if err != nil {
			t.Fatal(err)
		}
	}
	const name, depends = "luci-app-snoopd", "jsonfilter, luci-base, snoopd"
	openPackage(t, name+"_*.ipk").expect(t, files, map[string]string{"Package": name, "Architecture": "all", "Depends": depends})
	openPackage(t, name+"_*.apk").expect(t, withList(name, files), map[string]string{"pkgname": name, "arch": "noarch", "depend": depends})
}

func TestVersionsAreSpelledAsApkTakesThem(t *testing.T) {
	t.Parallel()
	for debian, want := range map[string]string{
		"0~20260102030405.abc1234": "0_pre20260102030405~abc1234",
		"0~20260102030405":         "0_pre20260102030405",
		"1.2.3":                    "1.2.3",
		"1.2.3+dirty":              "1.2.3",
		"1.2.3~beta.2":             "1.2.3_beta2",
		"1.2.3~rc1+4+gabc1234":     "1.2.3_rc1_p4~abc1234",
	} {
		if got, err := exec.Command(repoPath(t, "scripts/apk-version"), debian).Output(); err != nil || string(bytes.TrimSpace(got)) != want {
			t.Errorf("%s becomes %q (%v), not %s", debian, got, err, want)
		}
	}
}
