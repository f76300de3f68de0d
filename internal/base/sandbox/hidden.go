// Package sandbox keeps secrets from other processes of the same account.
package sandbox

import "path/filepath"

// secretFiles are well-known places for keys and log-ins, relative to the home folder.
var secretFiles = []string{
	".aws", ".azure", ".config/gcloud", ".config/gh/hosts.yml", ".docker/config.json", ".kube", ".ssh", ".gnupg",
	".netrc", ".git-credentials", ".config/git/credentials", ".npmrc", ".pypirc", ".cargo/credentials.toml", ".pgpass",
	".vault-token", ".terraform.d/credentials.tfrc.json", ".password-store", ".local/share/keyrings", ".local/share/kwalletd", ".local/share/keyvalet",
	".mozilla", ".config/google-chrome", ".config/chromium", ".config/BraveSoftware", ".config/microsoft-edge",
	"Library/Keychains", "Library/Application Support/Google/Chrome", "Library/Application Support/Firefox",
}

// SecretFiles returns the files and folders under a home folder that callers must not read through the broker.
func SecretFiles(home string) []string { return under(home, secretFiles) }

func under(dir string, names []string) []string {
	paths := make([]string, len(names))
	for i, name := range names {
		paths[i] = filepath.Join(dir, filepath.FromSlash(name))
	}
	return paths
}
