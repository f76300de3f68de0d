package cli

import (
	"fmt"
	"maps"
	"net/url"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"

	"github.com/keyvalet/keyvalet/internal/api/operator"
	"github.com/keyvalet/keyvalet/internal/app"
	"github.com/keyvalet/keyvalet/internal/base/fault"
)

// childEnvironment is this process's environment without keys, and with what leads a tool to the broker.
// cleanup removes the files that it names.
func childEnvironment(child *exec.Cmd, m operator.Minted, listeners []*listener, keep []string) (env []string, cleanup func(), err error) {
	among := func(names []string, name string) bool {
		return slices.ContainsFunc(names, func(n string) bool { return strings.EqualFold(n, name) })
	}
	databases, replaced := databaseVariables(listeners)
	own := append(app.SecretVariables(), replaced...)
	env = slices.DeleteFunc(os.Environ(), func(pair string) bool {
		name, _, _ := strings.Cut(pair, "=")
		return among(own, name) || among(m.Unset, name) && !among(keep, name)
	})
	broker, err := url.Parse(m.BaseURL)
	if err != nil {
		return nil, nil, fault.Invalid("the broker's address %q is no URL", m.BaseURL).Try("correct its --public-url")
	}
	dir, err := os.MkdirTemp("", "keyvalet-roots-")
	if err != nil {
		return nil, nil, cannotWriteRoots(err)
	}
	cleanup = func() { _ = os.RemoveAll(dir) }
	set, err := writeBundles(dir, m.CA)
	if err != nil {
		cleanup()
		return nil, nil, cannotWriteRoots(err)
	}
	ssh, err := sshVariables(dir, listeners, child)
	if err != nil {
		cleanup()
		return nil, nil, fault.Invalid("the program's SSH configuration could not be written: %v", err).Try("set TMPDIR to a folder that you can write")
	}
	maps.Copy(set, ssh)
	maps.Copy(set, proxyVariables(broker, m.Token))
	maps.Copy(set, gitVariables(broker))
	maps.Copy(set, m.Env)
	maps.Copy(set, databases)
	for name, value := range set {
		env = append(env, name+"="+value) // If a name appears twice, package exec uses the last value.
	}
	return env, cleanup, nil
}

func cannotWriteRoots(err error) error {
	return fault.Invalid("the program's CA bundle could not be written: %v", err).Try("set TMPDIR to a folder that you can write")
}

// proxyVariables leaves HTTP_PROXY alone, since the broker takes only CONNECT.
func proxyVariables(broker *url.URL, token string) map[string]string {
	proxy := (&url.URL{Scheme: broker.Scheme, Host: broker.Host, User: url.UserPassword("keyvalet", token)}).String()
	// The broker does not tunnel to loopback, so a local server is reached directly.
	listed := strings.Join([]string{os.Getenv("NO_PROXY"), os.Getenv("no_proxy"), broker.Hostname(), "localhost,127.0.0.1,::1"}, ",")
	var direct []string
	for host := range strings.FieldsSeq(strings.ReplaceAll(listed, ",", " ")) {
		if !slices.Contains(direct, host) {
			direct = append(direct, host)
		}
	}
	if slices.Contains(direct, "*") { // curl knows the wildcard only when it stands alone
		direct = []string{"*"}
	}
	except := strings.Join(direct, ",")
	return map[string]string{"HTTPS_PROXY": proxy, "https_proxy": proxy, "NO_PROXY": except, "no_proxy": except, "NODE_USE_ENV_PROXY": "1"}
}

// gitVariables keeps git from asking for a password, and from saving the token in the user's credential helper.
func gitVariables(broker *url.URL) map[string]string {
	n, _ := strconv.Atoi(os.Getenv("GIT_CONFIG_COUNT")) // If the variable is not set, there are no entries.
	set := map[string]string{
		"GIT_HTTP_PROXY_AUTHMETHOD":           "basic",
		"GIT_CONFIG_COUNT":                    strconv.Itoa(n + 1),
		fmt.Sprintf("GIT_CONFIG_KEY_%d", n):   "credential." + broker.Scheme + "://" + broker.Host + ".helper",
		fmt.Sprintf("GIT_CONFIG_VALUE_%d", n): "",
	}
	if os.Getenv("GIT_TERMINAL_PROMPT") == "" {
		set["GIT_TERMINAL_PROMPT"] = "0"
	}
	return set
}
