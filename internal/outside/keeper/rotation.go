package keeper

import "context"

// RotationDue says why a record needs rotating by hand, or returns "". Keeper shows no due date,
// so a record is due when it has a rotation that cannot run.
func (c *Client) RotationDue(ctx context.Context, uid string) (reason string, err error) {
	if !ValidUID(uid) {
		return "", errUID
	}
	var info struct {
		Status   string `json:"status"`
		Ready    bool   `json:"ready_to_rotate"`
		Disabled bool   `json:"disabled"`
	}
	if err := c.runJSON(ctx, &info, "pam", "rotation", "info", "--record-uid="+uid, "--format=json"); err != nil {
		return "", err
	}
	switch {
	case info.Status == "RRS_NO_ROTATION":
		return "", nil
	case info.Status == "RRS_NO_CONTROLLER", info.Status == "RRS_CONTROLLER_DOWN":
		return "its rotation in Keeper has no working gateway", nil
	case info.Status != "RRS_ONLINE":
		return "", unreachable("Keeper Commander gave a rotation status that is not known").Try("check the record's rotation in Keeper")
	case info.Disabled:
		return "its rotation in Keeper is switched off", nil
	case !info.Ready:
		return "its rotation in Keeper is not ready to run", nil
	}
	return "", nil
}
