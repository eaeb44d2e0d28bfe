import java.io.File;
import org.apache.hadoop.hdfs.HdfsConfiguration;
import org.apache.hadoop.hdfs.MiniDFSCluster;

/** Runs Hadoop's mini cluster on loopback until it is killed. Arguments: a folder, the name node's port. */
public class MiniHdfs {
    public static void main(String[] arguments) throws Exception {
        HdfsConfiguration configuration = new HdfsConfiguration();
        configuration.setBoolean("dfs.permissions.enabled", false);
        new MiniDFSCluster.Builder(configuration, new File(arguments[0]))
                .nameNodePort(Integer.parseInt(arguments[1]))
                .build()
                .waitActive();
        new File(arguments[0], "ready").createNewFile();
        Thread.currentThread().join();
    }
}
