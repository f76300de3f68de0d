package keeper

import (
	"context"
	"strings"
	"time"
)

// Member is a person or a team with rights in a shared folder. Level is OWNER, MANAGER, EDITOR or VIEWER.
type Member struct{ Email, Team, Level string }

type membership struct {
	Username      string `json:"username"`
	Name          string `json:"name"`
	Owner         bool   `json:"owner"`
	ManageUsers   bool   `json:"manage_users"`
	ManageRecords bool   `json:"manage_records"`
	Expiration    string `json:"expiration"`
}

// Members returns a shared folder's members, without those whose time is up.
func (c *Client) Members(ctx context.Context, folderUID string) ([]Member, error) {
	if !ValidUID(folderUID) {
		return nil, errUID
	}
	var folder struct {
		UID   string       `json:"folder_uid"`
		Users []membership `json:"users"`
		Teams []membership `json:"teams"`
	}
	if err := c.runJSON(ctx, &folder, "get", "--format=json", "--", folderUID); err != nil {
		return nil, err
	}
	// Commander falls back to titles, and other kinds of folder list no members in this form.
	if folder.UID != folderUID || len(folder.Users)+len(folder.Teams) == 0 {
		return nil, unreachable("Keeper Commander shows no shared folder with this UID").Try("add Commander's account to the folder")
	}
	var members []Member
	for _, m := range folder.Users {
		if m.Username != "" && m.live() {
			members = append(members, Member{Email: strings.ToLower(m.Username), Level: m.level()})
		}
	}
	for _, m := range folder.Teams {
		if m.Name != "" && m.live() {
			members = append(members, Member{Team: m.Name, Level: m.level()})
		}
	}
	return members, nil
}

// live reports whether a membership is still valid. An expiry that cannot be read counts as having passed.
func (m membership) live() bool {
	end, _ := time.Parse(time.DateTime, strings.Replace(m.Expiration, "T", " ", 1))
	return m.Expiration == "" || m.Expiration == "never" || end.After(time.Now())
}

func (m membership) level() string {
	switch {
	case m.Owner:
		return "OWNER"
	case m.ManageUsers:
		return "MANAGER"
	case m.ManageRecords:
		return "EDITOR"
	}
	return "VIEWER"
}
