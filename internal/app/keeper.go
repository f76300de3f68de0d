package app

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/keyvalet/keyvalet/internal/model/identity"
	"github.com/keyvalet/keyvalet/internal/outside/keeper"
)

// KeeperSettings say how Keeper Commander is run.
type KeeperSettings struct {
	Config, Commander string
	Timeout           time.Duration

	command []string
}

// commanderVariables are the only environment variables that Commander inherits.
var commanderVariables = []string{"PATH", "HOME", "LANG", "PYTHONPATH", "REQUESTS_CA_BUNDLE", "SYSTEMROOT", "USERPROFILE", "APPDATA"}

func (s *KeeperSettings) declare(f *pflag.FlagSet) {
	f.StringVar(&s.Config, "keeper-config", "", "Keeper Commander's configuration `FILE`, which turns Keeper on; reads use the operator secret keeper-config")
	f.StringVar(&s.Commander, "keeper-commander", "python3 -m keepercommander", "`COMMAND` that runs Keeper Commander; no shell reads it")
	DurationVar(f, &s.Timeout, "keeper-timeout", 2*time.Minute, "how long one read from Keeper, or one run of Commander, may take")
}

// parseKeeper checks Keeper's settings. It makes their paths absolute, since Commander runs in an empty folder.
func (c *config) parseKeeper() {
	s := &c.Keeper
	if s.Config == "" {
		return
	}
	c.check("keeper-config", keeper.CheckEnvironment())
	c.require(s.Timeout > 0, "keeper-timeout", "it takes a duration above zero, such as 2m")
	file, err := os.OpenFile(s.Config, os.O_RDWR, 0)
	c.require(err == nil && file.Close() == nil, "keeper-config", "it takes a file that can be read and written, since each log-in changes it")
	s.Config, err = filepath.Abs(s.Config)
	c.check("keeper-config", err)

	s.command = []string{s.Commander} // a single path may contain spaces
	if _, err := exec.LookPath(s.Commander); err != nil && strings.TrimSpace(s.Commander) != "" {
		s.command = strings.Fields(s.Commander)
	}
	program, err := exec.LookPath(s.command[0])
	c.require(err == nil, "keeper-commander", "it takes an installed program and its arguments, like python3 -m keepercommander")
	s.command[0], err = filepath.Abs(program)
	c.check("keeper-commander", err)
}

// openKeeper returns nil if Keeper is not set up.
func (a *app) openKeeper() *keeper.Client {
	if a.Keeper.Config == "" {
		return nil
	}
	var env []string
	for _, name := range commanderVariables {
		if value, ok := os.LookupEnv(name); ok {
			env = append(env, name+"="+value)
		}
	}
	if a.egress.Proxy != nil {
		env = append(env, "HTTPS_PROXY="+a.egress.Proxy.String())
	}
	return keeper.New(keeper.Config{
		Application: func(ctx context.Context) (string, error) {
			_, value, err := a.broker.Vault.Secret(ctx, identity.Actor{ID: identity.OperatorID}, "keeper-config")
			return value, err
		},
		Transport: a.broker.Egress.HTTP(true).Transport,
		Commander: a.Keeper.command, File: a.Keeper.Config, Env: env, Exclusive: a.db.Exclusive, Timeout: a.Keeper.Timeout,
	})
}
