package app

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"

	"github.com/keyvalet/keyvalet/internal/api/operator"
	"github.com/keyvalet/keyvalet/internal/base/store"
)

// lowOnRoom is the free space below which the disk gets a warning.
const lowOnRoom = 64 << 20

func (d *doctor) checkDisk() {
	const check = "disk"
	if d.DatabaseURL != "" {
		d.note(check, Skipped, "the records are on the database server's disk", "")
		return
	}
	free, err := store.Room(d.DataDir)
	detail := fmt.Sprintf("%d MiB are free on the data folder's disk", free>>20)
	switch {
	case errors.Is(err, store.ErrDiskFull):
		d.note(check, Failed, err.Error()+", so calls cannot be recorded and are refused", makeRoom)
	case err != nil:
		d.note(check, Skipped, "its free space cannot be read: "+err.Error(), "")
	case free < lowOnRoom:
		d.note(check, Warned, "only "+detail, makeRoom)
	default:
		d.note(check, Passed, detail, "")
	}
}

// checkBroker asks the broker that runs on the data folder, if there is one, about what only that process knows.
func (d *doctor) checkBroker(ctx context.Context) {
	if !d.brokerRuns(ctx) {
		d.note("jobs", Skipped, "no broker runs on this data folder", "")
		return
	}
	status, err := d.brokerStatus(ctx)
	if err != nil {
		d.note("jobs", Warned, "the running broker did not give its status: "+err.Error(), "see the broker's log")
		return
	}
	if status.NotReady != "" {
		d.note("records", Failed, "the running broker cannot record calls: "+status.NotReady, "see that the database has room and takes writes")
	}
	if len(status.FailingJobs) == 0 {
		d.note("jobs", Passed, "no background job is failing", "")
	}
	for _, j := range status.FailingJobs {
		d.note("jobs", Failed, fmt.Sprintf("%q is failing: %s", j.Name, j.Cause), "remove the cause, and the job recovers by itself at its next run")
	}
}

func (d *doctor) brokerRuns(ctx context.Context) bool {
	conn, err := Folder(d.DataDir).Dial(ctx)
	return err == nil && conn.Close() == nil
}

func (d *doctor) brokerStatus(ctx context.Context) (status operator.Status, _ error) {
	folder := Folder(d.DataDir)
	token, err := folder.Token()
	if err != nil {
		return status, err
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://localhost/api/status", nil)
	if err != nil {
		return status, err
	}
	request.Header.Set("Authorization", "Bearer "+token)
	dial := func(ctx context.Context, _, _ string) (net.Conn, error) { return folder.Dial(ctx) }
	client := http.Client{Timeout: checkTimeout, Transport: &http.Transport{DialContext: dial, DisableKeepAlives: true}}
	response, err := client.Do(request)
	if err != nil {
		return status, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return status, fmt.Errorf("it answered %s", response.Status)
	}
	err = json.NewDecoder(response.Body).Decode(&status)
	return status, err
}
