package sshproto

import (
	"slices"
	"strings"
	"testing"
)

func TestOnlyPlainGitCommandsNameARepository(t *testing.T) {
	for line, repo := range map[string]string{
		"git-upload-pack 'acme/app.git'": "acme/app", "git-receive-pack '/acme/app/'": "acme/app", "git upload-pack acme/app/.git": "acme/app",
		"git-upload-pack '~ann/My App.git'": "~ann/My App", "git-upload-pack 'v3/org/My%20Project/app'": "v3/org/My%20Project/app",
		"git-upload-pack 'a'; id": "", "git-upload-pack 'a'\nid": "", "git-upload-pack 'a'\n": "", "git-upload-pack 'a'\\''b'": "", "git-upload-pack $(id)": "",
		"git-upload-pack '--help'": "", "git-upload-pack 'a' 'b'": "", "git-upload-pack 'a/../b'": "", "git-upload-pack 'a/%2e%2e/b'": "",
		"git-upload-pack 'a//b'": "", "git-upload-pack '/'": "", "git-upload-pack 'a/...git'": "", "git-upload-archive 'a'": "", "X=1 git-upload-pack 'a'": "",
	} {
		a := commandAction(line)
		if a.repo != repo || slices.Contains(a.capabilities, capabilityGit) != (repo != "") {
			t.Errorf("%q: the repository is %q under %v, want %q", line, a.repo, a.capabilities, repo)
		}
	}
}

func TestOnlyPlainSCPCommandsCountAsFileTransfer(t *testing.T) {
	for line, sent := range map[string]string{
		"scp -t /srv/file": "scp -t -- /srv/file", "scp -r -p -f -- logs/*.txt": "scp -r -p -f -- logs/*.txt",
		"scp -t a; id": "", "scp -S program -t a": "", "scp -t -oProxyCommand=id": "", "scp a host:b": "", "scp -f `id`": "",
	} {
		a := commandAction(line)
		if slices.Contains(a.capabilities, capabilitySFTP) != (sent != "") || sent != "" && a.command != sent {
			t.Errorf("%q is sent as %q under %v", line, a.command, a.capabilities)
		}
	}
}

func TestMask(t *testing.T) {
	for line, want := range map[string]string{
		"systemctl restart app && mkdir -p /srv/app":              "systemctl restart app && mkdir -p /srv/app",
		`A=1 B='two words' C="say \"it\"" ./run`:                  "A=? B=? C=? ./run",
		"tool --password hunter2 --api-key 'a b' --level=9 file":  "tool --password ? --api-key ? --level=? file",
		"psql postgres://app:p@ss@db/shop":                        "psql postgres://app:?@db/shop",
		"curl -H 'Authorization: Bearer abc' -u ann:pw https://x": "curl -H 'Authorization: ?' -u ann:? https://x",
		`curl -d '{"password": "abc", "n": 1}' x`:                 `curl -d '{"password": "?", "n": 1}' x`,
		"mysql -uroot -phunter2 shop; redis-cli -a hunter2 ping":  "mysql -uroot -p? shop; redis-cli -a ? ping",
		"docker login -u ann -p hunter2 registry":                 "docker login -u ann -p ? registry",
		"X=$(rm -r data); sh -c 'A=b'; rm 'x'":                    "X=$(rm -r data); sh -c 'A=?'; rm 'x'",
	} {
		if got := mask(line); got != want {
			t.Errorf("%s\n got %s\nwant %s", line, got, want)
		}
	}
}

func TestMaskCoversAValueThatIsCutOff(t *testing.T) {
	for _, quote := range []string{`'`, `"`} {
		if got := mask("KEY=" + quote + strings.Repeat("secret ", maxMaskedBytes) + quote); !strings.HasPrefix(got, "KEY=?") || strings.Contains(got, "secret") {
			t.Errorf("got %.40s", got)
		}
	}
}

// Whatever is admitted without ssh/exec gives a shell nothing else to run, and means the same when it is read again.
func FuzzCommandAction(f *testing.F) {
	for _, seed := range []string{"git-upload-pack 'acme/app.git'", "git receive-pack a/b", "scp -r -t -- a/*", "A=1 id"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, line string) {
		a := commandAction(line)
		if len(a.capabilities) == 1 {
			return
		}
		if strings.ContainsAny(a.command, ";&|$`<>(){}!\\\"\n\r\x00") || strings.Count(a.command, "'")%2 != 0 || slices.Contains(strings.Split(a.repo, "/"), "..") {
			t.Fatalf("%q is sent as %q", line, a.command)
		}
		if again := commandAction(a.command); again.command != a.command || again.repo != a.repo {
			t.Fatalf("%q is read again as %q", a.command, again.command)
		}
	})
}

// Nothing that has the look of a key is ever sent to a host as a password.
func FuzzSecret(f *testing.F) {
	key, _, _ := ClientKeys("token")
	for _, seed := range []string{string(key), "a password", `{"password": "x"}`} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		secret, _ := parseSecret(text)
		if CheckSecret(text) == nil && secret.Password == text && strings.Contains(text, "PRIVATE KEY") {
			t.Fatalf("%q is taken for a password", text)
		}
	})
}
