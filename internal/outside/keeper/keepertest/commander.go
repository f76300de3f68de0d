package keepertest

import (
	"cmp"
	"crypto/hmac"
	"crypto/sha512"
	"encoding/json"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/gofrs/flock"
	"github.com/spf13/pflag"
	"github.com/tidwall/gjson"
)

const commanderWord = "fake-keeper-commander"

func init() {
	if len(os.Args) > 2 && os.Args[1] == commanderWord {
		os.Exit(Vault(os.Args[2]).commander(os.Args[3:]))
	}
}

// Commander returns the command that runs this program as Commander.
// Its faults are hang, logged-out, throttled, denied, crash, ignored (it does nothing and says nothing) and dies (after doing its work).
func (v Vault) Commander() []string { return []string{must(os.Executable()), commanderWord, string(v)} }

func say(status int, message string) int {
	fmt.Fprintln(os.Stderr, message, Password)
	return status
}

func (s *State) logIn(file string) {
	s.CloneCode = urlText(random(16))
	save(file, object{"server": "keeper.example.com", "config_storage": "file", "clone_code": s.CloneCode})
}

func (v Vault) commander(args []string) (status int) {
	f := pflag.NewFlagSet("keeper", pflag.ContinueOnError)
	file, batch, impatient := f.String("config", "", ""), f.Bool("batch-mode", false, ""), f.Bool("fail-on-throttle", false, "")
	period, name, format, all, uid := f.StringP("expire", "e", "", ""), f.String("name", "", ""), f.String("format", "", ""), f.Bool("all", false, ""), f.String("record-uid", "", "")
	if f.Parse(args) != nil {
		return say(0, "usage:")
	}
	inherits := slices.ContainsFunc(os.Environ(), func(pair string) bool { return strings.HasPrefix(pair, "KEYVALET_") })
	if !*batch || !*impatient || os.Getenv("TZ") != "UTC" || len(must(os.ReadDir("."))) > 0 || inherits {
		return say(2, "this was not run safely")
	}
	running := flock.New(v.path("running.lock"))
	defer running.Close()
	if !must(running.TryLock()) {
		v.Change(func(s *State) { s.CloneCode = "ended by two log-ins at once" })
	}
	time.Sleep(5 * time.Millisecond) // a start is slow enough for runs to meet
	words := f.Args()
	split := map[string]int{"one-time-share": 2, "get": 1, "pam": 3}[words[0]]
	if split == 0 {
		return say(0, "Commands:")
	}
	step, operands := words[split-1], slices.Concat(words[split:], []string{*uid})
	if v.State().Faults[step] == "hang" {
		time.Sleep(time.Minute)
	}
	v.Change(func(s *State) {
		s.Calls[step]++
		fault := s.Faults[step]
		if fault == "logged-out" || gjson.GetBytes(must(os.ReadFile(*file)), "clone_code").Str != s.CloneCode {
			status = say(0, "Persistent login is not working")
			return
		}
		s.logIn(*file)
		if message := map[string]string{"throttled": "Communication Error: throttled", "denied": "Communication Error: access_denied", "crash": "An unexpected error occurred:"}[fault]; message != "" {
			status = say(1, message)
			return
		}
		var result any
		switch record := s.Records[operands[0]]; {
		case fault == "ignored":
		case step == "get":
			result = s.get(operands[0])
		case record == nil || step == "create" && strings.HasPrefix(record.Type, "pam"):
			status = say(1, "one-time-share: not a record that can be shared")
		case step == "create" && !regexp.MustCompile(`^[1-9]\d*(mi|h|d|mo|y)?$`).MatchString(*period):
			status = say(1, "An unexpected error occurred:")
		case step == "create":
			link := s.create(operands[0], *name, *period)
			if fault != "dies" {
				fmt.Println(link)
			}
		case step == "list":
			result = s.list(operands[0], *all)
		case step == "remove":
			s.remove(operands[0], operands[1])
		case step == "info":
			result = record.Rotation
			if record.Rotation == nil {
				result = object{"status": "RRS_NO_ROTATION", "ready_to_rotate": false}
			}
		}
		if fault == "dies" {
			status = 137
		} else if result != nil && *format == "json" {
			check(json.NewEncoder(os.Stdout).Encode(result))
		}
	})
	return status
}

// get prints a record's secret if it is given a record.
func (s *State) get(uid string) any {
	f := s.Folders[uid]
	if f == nil {
		return object{"record_uid": uid, "password": Password}
	}
	result := object{"folder_uid": uid, "name": f.Name, "manage_users": true, "manage_records": true}
	for key, list := range map[string][]object{"users": f.Users, "teams": f.Teams} {
		if len(list) > 0 {
			result[key] = list
		}
	}
	return result
}

// create always makes an id that looks like a flag, as one in 64 does.
func (s *State) create(uid, name, period string) (link string) {
	var id string
	for !strings.HasPrefix(id, "-") {
		key := random(32)
		mac := hmac.New(sha512.New, key)
		mac.Write([]byte("KEEPER_SECRETS_MANAGER_CLIENT_ID"))
		id, link = urlText(mac.Sum(nil)), "https://keeper.example.com/vault/share/#"+urlText(key)
	}
	s.Shares, s.Links = append(s.Shares, &Share{Record: uid, Name: cmp.Or(name, "unnamed"), ID: id, Period: period}), append(s.Links, link)
	return link
}

func (s *State) list(uid string, all bool) []object {
	list := []object{}
	for _, share := range s.Shares {
		row, status := object{"record_uid": uid, "share_link_id": share.ID}, "Generated"
		if share.Opened {
			row["opened"], status = time.Now().Format(time.DateTime), "Opened"
		}
		if all {
			row["status"] = status
		}
		if share.Record == uid {
			list = append(list, row)
		}
	}
	return list
}

func (s *State) remove(uid, ref string) {
	left := slices.DeleteFunc(slices.Clone(s.Shares), func(share *Share) bool {
		return share.Record == uid && (strings.EqualFold(share.Name, ref) || strings.HasPrefix(share.ID, ref))
	})
	switch matches := len(s.Shares) - len(left); {
	case matches == 1:
		s.Shares = left
	case matches > 1:
		say(0, "There are more than one one-time shares")
	case len(s.list(uid, true)) > 0:
		say(0, "There is no one-time share")
	}
}
