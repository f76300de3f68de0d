package cli

import (
	"encoding/pem"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
)

// bundleVariables name a file of roots. Each is followed by the variables that its tools read when it is not set.
var bundleVariables = [][]string{
	{"SSL_CERT_FILE"}, // Go, gh, OpenSSL, Python's ssl and httpx
	{"CURL_CA_BUNDLE", "SSL_CERT_FILE"},
	{"GIT_SSL_CAINFO", "SSL_CERT_FILE"},
	{"REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE", "SSL_CERT_FILE"},
	{"AWS_CA_BUNDLE", "REQUESTS_CA_BUNDLE", "SSL_CERT_FILE"},
	{"CODEX_CA_CERTIFICATE", "SSL_CERT_FILE"},
	{"GRPC_DEFAULT_SSL_ROOTS_FILE_PATH", "SSL_CERT_FILE"},
}

// extraVariables name roots that a tool adds to its own.
var extraVariables = []string{"NODE_EXTRA_CA_CERTS", "DENO_CERT"}

var systemBundles = []string{
	"/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt", "/etc/ssl/ca-bundle.pem", "/etc/ssl/cert.pem",
	"/usr/local/etc/ssl/cert.pem",
}

// writeBundles returns CA variables whose files, in dir, hold what each tool trusted before, and ca.
func writeBundles(dir, ca string) (map[string]string, error) {
	sources := rootSources()
	set, written := map[string]string{}, map[string]string{}
	for name, paths := range sources {
		key := strings.Join(paths, "\x00")
		if written[key] == "" {
			written[key] = filepath.Join(dir, strconv.Itoa(len(written))+".pem")
			if err := os.WriteFile(written[key], append(certificatesIn(paths), ca...), 0o600); err != nil {
				return nil, err
			}
		}
		set[name] = written[key]
	}
	return set, nil
}

// rootSources lists the files and folders of roots that each variable stands for now.
func rootSources() map[string][]string {
	system := ""
	if i := slices.IndexFunc(systemBundles, func(path string) bool { _, err := os.Stat(path); return err == nil }); i >= 0 {
		system = systemBundles[i]
	}
	// curl stops reading SSL_CERT_DIR once it is given a bundle. The system's own folder only repeats its bundle.
	folders := filepath.SplitList(os.Getenv("SSL_CERT_DIR"))
	if i := slices.Index(folders, filepath.Dir(system)); i >= 0 {
		folders[i] = system
	}
	sources := map[string][]string{}
	for _, names := range bundleVariables {
		file := system
		if i := slices.IndexFunc(names, func(name string) bool { return os.Getenv(name) != "" }); i >= 0 {
			file = os.Getenv(names[i])
		}
		if file != "" { // If there are no roots to keep, a bundle would cut the tool off from every other host.
			sources[names[0]] = slices.Compact(append([]string{file}, folders...))
		}
	}
	for _, name := range extraVariables {
		sources[name] = []string{os.Getenv(name)}
	}
	return sources
}

// certificatesIn returns only the certificates in the files, and never a private key. It skips a file that cannot be read, as the tool would.
func certificatesIn(paths []string) (bundle []byte) {
	for _, path := range paths {
		files := []string{path}
		entries, _ := os.ReadDir(path)
		for _, entry := range entries {
			files = append(files, filepath.Join(path, entry.Name()))
		}
		for _, file := range files {
			text, _ := os.ReadFile(file)
			for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
				if strings.HasSuffix(block.Type, "CERTIFICATE") {
					bundle = append(bundle, pem.EncodeToMemory(block)...)
				}
			}
		}
	}
	return bundle
}
